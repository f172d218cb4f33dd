"""Snapshots of the heap, as mm-report and mm-profile show them."""
