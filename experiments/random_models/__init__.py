"""Random models with answers found without particles: `python -m experiments.random_models`."""
