defaults:
  - train
  - figure: [convergence, morphing, power, shapes, layers]
  - _self_
  - override solver: paper

out: figures
quick: false

hydra:
  help:
    header: |
      sfim-figures runs sweeps of sfim-train and draws them as PDF and PNG, with their data as CSV.
      Finished points are kept in `out`, so the same command goes on after an interruption.
      Unlike sfim-train, it uses solver=paper, the paper's Algorithm 1, unless you choose another.

        sfim-figures out=figures                the paper's figures and claims.csv, 256 drops a point
        sfim-figures out=look quick=true        a rough look in a minute or two
        sfim-figures out=best solver=search     any setting of sfim-train applies to every point
        sfim-figures out=both figure=coupling   the gain from morphing in both models
        sfim-figures out=fair figure=best_gaps  the same, with each architecture at its own best gaps
        sfim-figures config=figures             the figures of that folder again, from what it stored
        sfim-figures out=mine figure=custom figure.custom.x=link.users 'figure.custom.values=[1,2,4]'

      Figures: convergence, morphing, power, shapes, layers, coupling, spacing, best_gaps, cdf, sensing,
      fim, baselines, energy, matrix_fit, pilots, directions, mobility, custom.
      docs/figures.md explains their keys.
