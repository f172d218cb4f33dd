"""mm-report."""
