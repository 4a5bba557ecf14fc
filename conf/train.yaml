# train_defaults are those of sfim_torch/settings/schema.py. docs/settings.md explains every key.
defaults:
  - runtime
  - train_defaults
  - _self_
  - fading: multipath
  - solver: search
  - objective: sum_rate
  - system: null
  - scenario: paper

out: runs/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |
      sfim-train optimizes a stacked flexible metasurface over many drops and writes a run folder.

        sfim-train                                          the paper's system, best solver
        sfim-train solver=paper architecture=rsim           Algorithm 1 on rigid layers
        sfim-train stack.nx=16 stack.nz=16 drops.count=32   a larger surface
        sfim-train physics.model=coupled scenario=broadside with mutual coupling, and passive
        sfim-train physics.model=wires scenario=broadside   the same for loaded wires, which NEC-2 can check
        sfim-train scenario=wideband link.subcarriers=256   OFDM; also near_field and sensing
        sfim-train scenario=uplink link.precoder=digital    the users send, to an MMSE receiver
        sfim-train link.streams=2 user.antennas=2           MIMO; user.layers=2 adds a stack at each user
        sfim-train objective=min_power objective.min_rate=1 the least power for that rate
        sfim-train scenario=fim                             the same for a flexible array
        sfim-train drops.file=paths.csv                     your own channels
        sfim-train scenario=broadside pilots.slots=16       channels estimated from pilots
        sfim-train mobility.speed_mps=1 mobility.delay_ms=1 moving users
        sfim-train hardware.phase_bits=2 objective=max_min  discrete phases, fair rates
        sfim-train hardware.cell=my_cell/                   your own unit cell: Touchstone, CST, HFSS or a table
        sfim-train system=cell_free                         another system: several base stations
        sfim-train system._target_=mine.Relay               your own system
        sfim-train solver._target_=mine.solve               your own solver
        sfim-train config=runs/a/config.yaml seed=1         a file's settings, with a change
        sfim-train 'shared=[offsets]'                       one shape for all drops
        sfim-train out=runs/a resume=true                   go on after an interruption
        sfim-train -m architecture=rsim,hsim,sfim           a sweep, with results.csv

      Choices:
        system        link, cell_free, rate_splitting, mid_link, multiport, matrix_fit, classifier
        architecture  sfim, hsim, dsim, rsim, or a list such as [rigid,shift,morph,morph]
        scenario      paper, broadside, wideband, near_field, sensing, uplink, fim, icc2023, jsac2023
        solver        search, adam, paper, custom
        objective     sum_rate, weighted, proportional_fair, max_min, min_power, system, custom

      Lengths are in wavelengths unless a name says otherwise. drops.count=null means 512 (fewer with
      subcarriers, users' ends, the near field or the coupled model), or all that drops.file holds.
      Any other trainer.* key goes to Lightning's Trainer.
