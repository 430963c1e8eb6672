"""Experiment files, the list of runs, and cohorts that play them."""
