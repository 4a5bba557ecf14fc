scenario: fim
architecture: sfim
stack:
  layers: 0
  nx: 8
  nz: 8
  thickness: 10.0
  gaps: null
  feed_gap: null
  max_offset: 0.5
  atom_spacing: 0.5
  atom_area: 0.25
link:
  direction: downlink
  users: 4
  streams: 1
  antennas: 4
  antenna_grid:
  - 2
  - 2
  antenna_axis: z
  precoder: digital
  power_dbm: 60.0
  noise_dbm: -94.0
  frequency_ghz: 28.0
  antenna_spacing: 0.5
  antenna_area: 0.25
  subcarriers: 1
  bandwidth_mhz: null
user:
  antennas: 1
  antenna_grid: null
  precoder: digital
  layers: 0
  nx: 8
  nz: 8
  thickness: 10.0
  gaps: null
  max_offset: 0.5
  architecture: rsim
drops:
  count: 5
  file: null
  axes: null
  variable: null
  transmitter: null
  tx_power_dbm: null
  boresight_azimuth_deg: 0.0
  downtilt_deg: 0.0
  user_azimuth_deg: null
  user_downtilt_deg: null
  shuffle: false
  skip_unreached: false
  batch_size: 2
fading:
  name: shared_paths
  paths: 4
  path_loss_exponent: 2.2
  ahead_m: 20.0
  height_m: 5.0
  radius_m: 10.0
  azimuth_deg:
  - 30.0
  - 150.0
  zenith_deg:
  - 30.0
  - 150.0
hardware:
  phase_bits: null
  offset_levels: null
  max_step: null
  min_clearance: null
  insertion_loss_db: 0.0
  cell: null
  cell_term: null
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
solver:
  iterations: 10
  phase_step: 0.3
  offset_step: 0.05
  power_step: 0.01
  name: adam
objective:
  name: min_power
  min_rate: 2.05737
  weights: null
shared: []
training:
  file: null
  rounds: 16
  steps: 120
  batch_size: 128
  validation_drops: 64
warm_start: null
seed: 0
out: least_power_finished
resume: false
overwrite: false
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 32
  logger: false
  callbacks: null
  log_every_n_steps: 20
  enable_progress_bar: false
