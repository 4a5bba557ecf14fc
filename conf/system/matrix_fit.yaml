# @package _global_
# A stack that computes the 4×4 DFT, in the setting of An et al. (IEEE JSAC, 2024).
defaults:
  - override /objective: system

system:
  name: matrix_fit
  _target_: sfim_torch.systems.MatrixFit
stack:
  layers: 9
  nx: 15
  nz: 15
  thickness: 12.0
  atom_spacing: 0.4444444444444444
  atom_area: 0.19753086419753085
link:
  antenna_area: 0.19753086419753085
drops:
  count: 1
