# @package figure.baselines
# Four morphing layers have as many tunable numbers as eight rigid ones. The coupled model creates no energy.
kind: sweep
x: link.power_dbm
values: [25]
metric: mean_sum_rate
curve: [architecture, stack.layers]
curves: [[sfim, 4], [rsim, 8], [rsim, 4]]
references: [hybrid, capacity]
baseline: [sfim, 4]
settings:
  - scenario=broadside
  - solver=search
  - physics.model=coupled
  - hardware.insertion_loss_db=0.5
  - hardware.min_clearance=0.5
  - drops.count=12
# The gaps after the first are stack.thickness / stack.layers.
tune: [stack.feed_gap, stack.thickness]
tune_values: [[0.5, 1], [4, 6, 8, 12]]
tune_settings: [drops.count=2]
