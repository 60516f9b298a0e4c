"""The particle methods, each a pure function that makes one run of given sizes.

`simulate.run_method` picks a loop over time: `classical`, `coupled` or `picard`. The first two keep all
particles in an `ensemble`, and the last is `streaming`. Each hands blocks of particles to `block.Stepper`,
which applies a scheme of `scheme.steps` to every particle.
"""
