"""Time-to-failure distributions for each posterior draw."""
