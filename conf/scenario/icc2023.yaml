# @package _global_
# The rigid setting of An, Di Renzo, Debbah and Yuen (ICC 2023).
defaults:
  - override /fading: rayleigh

scenario: icc2023
architecture: rsim
stack:
  nx: 10
  nz: 10
  thickness: 5.0
link:
  power_dbm: 15.0
  antenna_axis: x
