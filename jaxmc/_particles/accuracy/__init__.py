"""Measuring the error: noise, and each bias."""
