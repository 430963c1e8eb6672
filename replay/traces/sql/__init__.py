"""Expressions: Polars parses and evaluates them, once they are vetted and cut into stages."""
