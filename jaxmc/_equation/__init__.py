"""What the equation is, and how big a run is."""
