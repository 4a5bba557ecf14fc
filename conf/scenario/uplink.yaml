# @package _global_
# The users of `broadside` send, each with the whole budget.
defaults:
  - override /fading: broadside

scenario: uplink
link:
  direction: uplink
