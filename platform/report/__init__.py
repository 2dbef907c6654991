"""The self-contained HTML report, and the figures that it shares with the app."""
