"""On the host: measure, choose a plan, add replicates, stop."""
