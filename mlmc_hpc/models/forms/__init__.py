"""A user's own variational problem, written with Firedrake. Only `model` imports without it."""
