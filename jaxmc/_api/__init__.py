"""The calls and results that users hold."""
