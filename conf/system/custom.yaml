# @package _global_
# _target_ names a System; the keys beside it are its keyword arguments.
defaults:
  - override /objective: system

system:
  name: custom
  _target_: null
