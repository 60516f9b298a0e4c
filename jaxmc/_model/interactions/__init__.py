"""How particles feel the law: summaries of a weighted cloud, and their evaluation."""
