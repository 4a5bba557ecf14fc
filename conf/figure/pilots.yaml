# @package figure.pilots
kind: sweep
x: pilots.slots
values: [4, 8, 16, 32, 64]
metric: net_sum_rate
second_metric: nmse_db
curve: architecture
curves: [rsim, sfim]
settings: [scenario=broadside, solver=search, pilots.coherence_symbols=1000, drops.count=64]
