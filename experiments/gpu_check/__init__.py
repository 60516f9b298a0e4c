"""What the programs of `solve` and `simulate` would ask of an A100, found without one."""
