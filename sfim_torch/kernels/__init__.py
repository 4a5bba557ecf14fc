"""Quicker ways to compute the equations of `physics`, and their gradients."""
