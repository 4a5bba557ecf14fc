# @package _global_
# The broadside users, on OFDM subcarriers.
defaults:
  - override /fading: broadside

scenario: wideband
link:
  subcarriers: 64
  bandwidth_mhz: 400.0
