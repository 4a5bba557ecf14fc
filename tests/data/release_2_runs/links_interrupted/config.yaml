scenario: near_field
architecture: sfim
stack:
  layers: 2
  nx: 3
  nz: 2
  thickness: 4.0
  max_offset: 0.5
  gaps:
  - 1.5
  - 2.5
  atom_spacing: 0.5
  atom_area: 0.25
link:
  users: 2
  antennas: 2
  precoder: power
  power_dbm: -25.0
  noise_dbm: -84.0
  frequency_ghz: 28.0
  antenna_grid: null
  antenna_axis: z
  antenna_spacing: 0.5
  antenna_area: 0.25
  subcarriers: 3
  bandwidth_mhz: 400.0
drops:
  count: 5
  file: null
  axes: null
  variable: null
  transmitter: null
  tx_power_dbm: null
  boresight_azimuth_deg: 0.0
  downtilt_deg: 0.0
  shuffle: false
  skip_unreached: false
  batch_size: 2
fading:
  name: multipath
  paths: 6
  path_loss_exponent: 2.0
  scatter_loss_db: 10.0
  distance_m:
  - 0.05
  - 0.2
  azimuth_deg:
  - 30.0
  - 150.0
  zenith_deg:
  - 60.0
  - 120.0
  scatter_distance_m:
  - 0.5
  - 2.0
  scatter_azimuth_deg:
  - 30.0
  - 150.0
  scatter_zenith_deg:
  - 60.0
  - 120.0
  physical_signs: true
hardware:
  phase_bits: null
  offset_levels: null
  max_step: null
  min_clearance: null
  insertion_loss_db: 0.0
  cell: cell.csv
  cell_states: true
physics:
  model: diffraction
  backend: auto
  conserve_energy: false
  near_field: true
sensing:
  azimuth_deg:
  - 50.0
  - 115.0
  zenith_deg:
  - 90.0
  - 75.0
  min_gain_db: -9.0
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
  name: sum_rate
  min_rate: 0.0
  weights: null
shared:
- offsets
training:
  file: null
  rounds: 2
  steps: 4
  batch_size: 3
  validation_drops: 2
warm_start: null
seed: 0
out: links_interrupted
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
