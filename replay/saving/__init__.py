"""Saving and restoring a live Controller. Files and pickles hold the same snapshot."""
