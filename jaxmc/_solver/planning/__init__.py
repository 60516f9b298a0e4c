"""Choosing the next run."""
