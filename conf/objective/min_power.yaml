# The least transmit power that gives every user min_rate, which must be set. link.power_dbm is the cap.
name: min_power
min_rate: 0.0
