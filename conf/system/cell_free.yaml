# @package _global_
# Several base stations serve the same users together.
defaults:
  - override /objective: system

system:
  name: cell_free
  _target_: sfim_torch.systems.CellFree
