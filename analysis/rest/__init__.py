"""Features of a resting recording."""
