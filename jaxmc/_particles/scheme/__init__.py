"""A particle's random inputs and its step, and a measure in time."""
