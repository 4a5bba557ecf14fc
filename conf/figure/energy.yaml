# @package figure.energy
# Both stacks have the gaps that figure=best_gaps finds for them.
kind: sweep
x: objective.actuator_w
values: [0.0001, 0.0005, 0.001, 0.002, 0.01]
metric: mean_objective
curve: architecture
curves: [rsim, sfim]
baseline: rsim
break_even: true
settings:
  - scenario=broadside
  - solver=search
  - objective=energy_efficiency
  - physics.model=coupled
  - hardware.insertion_loss_db=0.5
  - hardware.min_clearance=0.5
  - stack.feed_gap=0.5
  - stack.thickness=6
  - drops.count=8
x_scale: log
y_label: Energy efficiency (bit/s/Hz/W)
