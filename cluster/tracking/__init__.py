"""Copying a results folder into MLflow, from a process of its own."""
