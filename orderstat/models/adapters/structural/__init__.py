"""Structural equation models, as semopy fits them."""
