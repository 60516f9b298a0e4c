"""Pure, jitted runs: the Picard iteration and the coupled sweep."""
