"""What a user states, and its frozen form."""
