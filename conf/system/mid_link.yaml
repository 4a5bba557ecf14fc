# @package _global_
# A passive surface between a base station and its users. stack.* describes the surface.
defaults:
  - override /objective: system

system:
  name: mid_link
  _target_: sfim_torch.systems.MidLink
stack:
  layers: 1
link:
  users: 2
  antennas: 4
  precoder: digital
