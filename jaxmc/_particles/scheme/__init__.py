"""What every particle method is made of: random inputs, time-stepping schemes, loops and probes."""
