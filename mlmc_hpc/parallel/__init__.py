"""Who computes which sample."""
