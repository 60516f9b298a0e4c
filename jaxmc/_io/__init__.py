"""Files, text and figures."""
