"""The two errors and the one warning that jaxmc raises."""


class ModelError(ValueError):
    """A model, an argument or an input file is wrong. The message names the cause and the fix."""


class SolveError(RuntimeError):
    """A run cannot give a finite answer. The message says when it failed and what to change."""


class ConvergenceWarning(UserWarning):
    """A result was returned that does not meet what was asked; its error bar still holds."""
