# @package figure.custom
kind: sweep
x: link.power_dbm
values: [15, 25, 35]
metric: mean_sum_rate
curve: architecture
curves: [rsim, hsim, sfim]
panel: null
panels: []
references: false
baseline: null
rerate: null
title: null
x_label: null
y_label: null
legend: []
panel_titles: []
