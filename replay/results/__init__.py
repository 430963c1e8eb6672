"""The results folder, its tables and their statistics."""
