scenario: broadside
architecture: sfim
stack:
  layers: 2
  nx:
  - 2
  - 4
  nz:
  - 3
  - 2
  thickness: 4.0
  gaps: null
  feed_gap: 1.5
  max_offset: 0.5
  atom_spacing: 0.5
  atom_area: 0.25
link:
  direction: uplink
  users: 2
  streams: 2
  antennas: 4
  antenna_grid: null
  antenna_axis: z
  precoder: digital
  power_dbm: 50.0
  noise_dbm: -104.0
  frequency_ghz: 28.0
  antenna_spacing: 0.5
  antenna_area: 0.25
  subcarriers: 1
  bandwidth_mhz: null
user:
  antennas: 2
  antenna_grid: null
  precoder: digital
  layers: 0
  nx: 8
  nz: 8
  thickness: 10.0
  gaps: null
  max_offset: 0.5
  architecture: sfim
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
  name: multipath
  paths: 6
  path_loss_exponent: 3.5
  scatter_loss_db: 10.0
  distance_m:
  - 95.0
  - 105.0
  azimuth_deg:
  - 30.0
  - 150.0
  zenith_deg:
  - 60.0
  - 120.0
  scatter_distance_m:
  - 50.0
  - 105.0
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
  name: sum_rate
  min_rate: 0.0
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
out: uplink_interrupted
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
