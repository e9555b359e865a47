"""Darcy flow, −∇·(k ∇p) = f on the unit box, with a lognormal conductivity k."""
