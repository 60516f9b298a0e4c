"""What follows a step: walls and jumps."""
