# @package _global_
# One link with a rigid stack at each end: the setting of An et al. (IEEE JSAC, 2023).
defaults:
  - override /fading: rayleigh

scenario: jsac2023
architecture: rsim
stack:
  layers: 7
  nx: 10
  nz: 10
  thickness: 4.67
link:
  users: 1
  streams: 4
  power_dbm: 20.0
  noise_dbm: -110.0
user:
  antennas: ${link.streams}
  precoder: power
  layers: 5
  nx: 10
  nz: 10
  thickness: 4.67
fading:
  user_spacing_m: 0.0
  height_m: 250.0
