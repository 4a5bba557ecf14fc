"""The fast paths. `rules.py` decides whether each applies. The results never depend on it, beyond rounding."""
