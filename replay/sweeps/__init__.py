"""Experiment files, the list of runs, and the batches in which they are played."""
