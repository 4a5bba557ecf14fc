# eval_defaults are those of sfim_torch/settings/schema.py.
defaults:
  - runtime
  - eval_defaults
  - _self_
  - fading: multipath
  - solver: search
  - objective: null
  - scenario: paper

design: null
out: runs/eval_${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |
      sfim-eval recomputes a design's rates in float64 and writes summary.json and rates.csv.

        sfim-eval design=runs/a/design.pt out=runs/a-eval       a .pt, .npz or .mat design
        sfim-eval design=d.mat plots=true plot_drop=3           with pictures of drop 3
        sfim-eval design=d.pt errors.phase_deg=10               rate distribution and outage
        sfim-eval design=d.pt physics.model=coupled             what it keeps in the coupled model
        sfim-eval design=d.pt link.subcarriers=32 link.bandwidth_mhz=2000   and across a band
        sfim-eval design=d.pt drops.file=true.npz               unchanged, on the true channels
        sfim-eval design=shared.pt drops.count=100 seed=1       a shared design on new drops

      physics.model, physics.near_field, link.* and sensing.* are the design's own unless you give them.
      scenario, fading, solver and objective matter only for a shared design on new drops. Its other
      blocks are optimized again for each of them, unless you set reoptimize=false.
