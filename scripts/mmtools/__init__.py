"""The code behind mm-bench and mm-report."""
