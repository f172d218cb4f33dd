"""mm-check."""
