"""Multilevel stochastic collocation on dimension-adaptive sparse grids."""
