# @package figure.sensing
kind: sweep
x: sensing.min_gain_db
values: [0, 4, 7, 10, 12, 14]
metric: mean_sum_rate
curve: architecture
curves: [rsim, hsim, sfim]
panel: null
panels: []
references: false
baseline: null
settings: [scenario=sensing, solver=search, drops.count=32]
