"""Text, plots and progress bars."""
