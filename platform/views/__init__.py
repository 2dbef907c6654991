"""What the pages of the app read from a study."""
