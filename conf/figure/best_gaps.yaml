# @package figure.best_gaps
kind: sweep
x: stack.layers
values: [4]
metric: mean_sum_rate
curve: architecture
curves: [rsim, dsim, sfim]
panel: physics.model
panels: [diffraction, coupled]
baseline: rsim
settings: [scenario=broadside, solver=search, hardware.insertion_loss_db=0.5, hardware.min_clearance=0.5]
# The gaps after the first are stack.thickness / stack.layers.
tune: [stack.feed_gap, stack.thickness]
tune_values: [[0.5, 0.75, 1], [2, 3, 4, 6, 10]]
tune_settings: [drops.count=4]
