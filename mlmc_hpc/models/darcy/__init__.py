"""Darcy flow, −∇·(k ∇p) = f, with a random conductivity k: on the unit box, or at a site."""
