"""mm-stat."""
