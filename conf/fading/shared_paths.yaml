name: shared_paths
paths: 4
path_loss_exponent: 2.2
ahead_m: 20.0
height_m: 5.0
radius_m: 10.0
azimuth_deg: [30.0, 150.0]
zenith_deg: [30.0, 150.0]
