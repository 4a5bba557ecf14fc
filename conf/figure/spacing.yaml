# @package figure.spacing
kind: sweep
x: stack.feed_gap
values: [0.5, 1, 1.5, 2, 2.5]
metric: mean_sum_rate
curve: architecture
curves: [rsim, dsim, sfim]
panel: physics.model
panels: [diffraction, coupled]
baseline: rsim
settings: [scenario=broadside, solver=search, hardware.insertion_loss_db=0.5, hardware.min_clearance=0.5, drops.count=12]
