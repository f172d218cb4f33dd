"""mm-bench."""
