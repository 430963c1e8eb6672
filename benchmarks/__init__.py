"""Measurements of speed, memory and the quality of policies. `make bench` runs them."""
