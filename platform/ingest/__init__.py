"""Loading recordings into a study."""
