"""Random fields, sampled at any points and coupled across levels."""
