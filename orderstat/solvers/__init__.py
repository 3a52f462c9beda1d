"""Projection and constrained optimisation on plain arrays."""
