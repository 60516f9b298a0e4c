"""Running jobs: compiled programs, replicates and their sums."""
