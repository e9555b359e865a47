"""Where samples get their inputs: random numbers, or quasi-Monte Carlo rules."""
