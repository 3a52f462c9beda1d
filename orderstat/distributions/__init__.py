"""Mixing weights, the mixtures they define, and normal probabilities."""
