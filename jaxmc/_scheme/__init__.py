"""Keys, noise and the Euler step."""
