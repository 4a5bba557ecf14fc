# The system's own: its quantity `value` if it has one, and otherwise the sum of its rates.
name: system
min_rate: 0.0
