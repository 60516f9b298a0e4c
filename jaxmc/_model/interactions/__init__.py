"""How m depends on the law: a weighted cloud is summarised, and the summary is evaluated at a state."""
