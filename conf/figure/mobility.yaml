# @package figure.mobility
kind: sweep
x: mobility.speed_mps
values: [0, 0.5, 1, 1.5, 2, 3, 5]
metric: mean_sum_rate
curve: [architecture, mobility.shape_delay_ms]
curves: [[rsim, null], [sfim, null], [sfim, 10]]
settings: [scenario=broadside, solver=search, mobility.delay_ms=0.25, drops.count=64]
