"""Sobol' indices: Monte Carlo whose samples are solved again with some inputs drawn anew."""
