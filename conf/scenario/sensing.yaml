# @package _global_
# The broadside users, and two targets that must be lit.
defaults:
  - override /fading: broadside

scenario: sensing
sensing:
  azimuth_deg: [50.0, 115.0]
  zenith_deg: [90.0, 75.0]
  min_gain_db: 10.0
