"""Benchmarks and accuracy studies, each run as ``python -m experiments.NAME``."""
