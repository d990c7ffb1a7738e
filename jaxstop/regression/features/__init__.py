"""What a regression sees of the state."""
