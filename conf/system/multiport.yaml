# @package _global_
# Rigid layers whose gaps are S-parameters, in the setting of hmjasmi/sim-t-param.
defaults:
  - override /objective: system

system:
  name: multiport
  _target_: sfim_torch.systems.Multiport
architecture: rsim
stack:
  layers: 3
  nx: 6
  nz: 6
  thickness: 0.08333333333333333
link:
  users: 2
drops:
  count: 32
