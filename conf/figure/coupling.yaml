# @package figure.coupling
kind: sweep
x: stack.layers
values: [1, 2, 3, 4, 5, 6]
metric: mean_sum_rate
curve: architecture
curves: [rsim, hsim, sfim]
panel: physics.model
panels: [diffraction, coupled]
references: false
baseline: rsim
rerate: coupled
settings: [scenario=broadside, solver=search, hardware.insertion_loss_db=0.5]
