# @package _global_
# A flexible 2 × 2 array gives four users an SINR of 5 dB at the least power: the setting of An et al. (arXiv:2502.16472).
defaults:
  - override /fading: shared_paths
  - override /objective: min_power

scenario: fim
stack:
  layers: 0
link:
  antenna_grid: [2, 2]
  precoder: digital
  power_dbm: 60.0
  noise_dbm: -94.0
objective:
  min_rate: 2.05737
