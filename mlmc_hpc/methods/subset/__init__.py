"""Multilevel subset simulation, for the probability of a rare event."""
