# @package figure.matrix_fit
kind: sweep
x: system.least_passed_db
values: [-27, -25, -20, -15, -10, -5, -2, 0]
metric: mean_error_db
curve: architecture
curves: [rsim, sfim]
settings: [system=matrix_fit]
x_label: Least power passed (dB)
y_label: Error (dB)
