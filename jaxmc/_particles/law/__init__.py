"""The law and the mean field of a solved model."""
