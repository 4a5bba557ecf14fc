# @package _global_
# Users within the focusing range of a larger surface, in free space. Power and noise give about the other scenarios' SNR.
defaults:
  - override /fading: near

scenario: near_field
stack:
  layers: 2
  nx: 16
  nz: 16
link:
  power_dbm: -40.0
  noise_dbm: -84.0
physics:
  near_field: true
