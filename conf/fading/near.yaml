defaults:
  - broadside

path_loss_exponent: 2.0
distance_m: [0.05, 0.2]
scatter_distance_m: [0.5, 2.0]
