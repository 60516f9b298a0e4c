"""The density engine: the Fokker-Planck equation of a scalar state, on a mesh. Start with `engine.py`."""
