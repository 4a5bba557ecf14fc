defaults:
  - broadside

path_loss_exponent: 2.0
distance_m: [0.1, 0.5]
scatter_distance_m: [0.5, 2.0]
