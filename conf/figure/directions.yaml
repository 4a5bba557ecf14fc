# @package figure.directions
kind: sweep
x: pilots.power_dbm
values: [15, 20, 25, 30, 35, 40, 45]
x_metric: pilot_snr_db
metric: direction_rmse
second_metric: direction_bound
curve: pilots.codebook
curves: [trained, lens]
settings: [scenario=broadside, solver=search, fading.paths=1, pilots.slots=16, pilots.only=true, drops.count=256]
y_scale: log
