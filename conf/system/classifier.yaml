# @package _global_
# A stack that names the class of the pattern on its inputs.
defaults:
  - override /objective: system

system:
  name: classifier
  _target_: sfim_torch.systems.Classifier
stack:
  layers: 3
  thickness: 7.5
drops:
  count: 4
