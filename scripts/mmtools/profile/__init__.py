"""mm-profile."""
