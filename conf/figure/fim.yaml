# @package figure.fim
kind: sweep
x: stack.max_offset
values: [0.0, 0.1, 0.25, 0.5, 0.75, 1.0]
metric: mean_power_dbm
curve: architecture
curves: [rsim, sfim]
panel: physics.model
panels: [diffraction, coupled]
baseline: rsim
x_label: Largest offset (λ)
legend: [Rigid, Flexible]
panel_titles: [Isotropic antennas, Coupled model]
settings: [scenario=fim, solver=search, drops.count=128]
