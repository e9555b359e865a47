"""Gaussian random fields on grids."""
