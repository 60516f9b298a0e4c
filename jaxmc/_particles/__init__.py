"""The particle engine. Start at `engine.py`."""
