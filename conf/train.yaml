# Lengths are in wavelengths unless a name says otherwise. docs/settings.md explains every key.
defaults:
  - runtime
  - _self_
  - fading: multipath
  - solver: search
  - objective: sum_rate
  - scenario: paper

architecture: sfim
stack:
  layers: 4
  nx: 8
  nz: 8
  thickness: 10.0
  gaps: null
  max_offset: 0.5
  atom_spacing: 0.5
  atom_area: 0.25
link:
  users: 4
  antennas: null
  antenna_grid: null
  antenna_axis: z
  precoder: power
  power_dbm: 25.0
  noise_dbm: -104.0
  frequency_ghz: 28.0
  antenna_spacing: 0.5
  antenna_area: 0.25
  subcarriers: 1
  bandwidth_mhz: null
drops:
  count: null
  batch_size: null
  file: null
  axes: null
  variable: null
  transmitter: null
  tx_power_dbm: null
  boresight_azimuth_deg: 0.0
  downtilt_deg: 0.0
  shuffle: false
  skip_unreached: false
hardware:
  phase_bits: null
  offset_levels: null
  max_step: null
  min_clearance: null
  insertion_loss_db: 0.0
  cell: null
  cell_states: false
physics:
  model: diffraction
  conserve_energy: false
  near_field: false
  backend: auto
sensing:
  azimuth_deg: []
  zenith_deg: []
  min_gain_db: null
errors:
  phase_deg: 0.0
  offset: 0.0
  channel_nmse: 0.0
shared: []
training:
  file: null
  rounds: 16
  steps: 120
  batch_size: 128
  validation_drops: 64
warm_start: null
seed: 0
out: runs/${now:%Y-%m-%d_%H-%M-%S}
resume: false
overwrite: false
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  precision: 32
  logger: true
  callbacks: null
  log_every_n_steps: 20
  enable_progress_bar: true

hydra:
  help:
    header: |
      sfim-train optimizes a stacked flexible metasurface over many drops and writes a run folder.

        sfim-train                                          the paper's system, best solver
        sfim-train solver=paper architecture=rsim           Algorithm 1 on rigid layers
        sfim-train stack.nx=16 stack.nz=16 drops.count=32   a larger surface
        sfim-train physics.model=coupled scenario=broadside with mutual coupling, and passive
        sfim-train scenario=wideband link.subcarriers=256   OFDM; also near_field and sensing
        sfim-train drops.file=paths.csv                     your own channels
        sfim-train hardware.phase_bits=2 objective=max_min  discrete phases, fair rates
        sfim-train hardware.cell=cell.csv                   your own unit cell
        sfim-train solver._target_=mine.solve               your own solver
        sfim-train config=runs/a/config.yaml seed=1         a file's settings, with a change
        sfim-train 'shared=[offsets]'                       one shape for all drops
        sfim-train out=runs/a resume=true                   go on after an interruption
        sfim-train -m architecture=rsim,hsim,sfim           a sweep, with results.csv

      Choices:
        architecture  sfim, hsim, dsim, rsim, or a list such as [rigid,shift,morph,morph]
        scenario      paper, broadside, wideband, near_field, sensing, icc2023
        solver        search, adam, paper, custom
        objective     sum_rate, weighted, proportional_fair, max_min, custom

      Lengths are in wavelengths unless a name says otherwise. drops.count=null means 512 (fewer with
      subcarriers, the near field or the coupled model), or all that drops.file holds.
      Any other trainer.* key goes to Lightning's Trainer.
