# @package _global_
# The downlink, with one more antenna for a common stream.
defaults:
  - override /objective: system

system:
  name: rate_splitting
  _target_: sfim_torch.systems.RateSplitting
