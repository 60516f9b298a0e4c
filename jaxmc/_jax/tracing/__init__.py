"""Users' functions and values, turned once into pytrees that engines can run."""
