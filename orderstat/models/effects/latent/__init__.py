"""Multigroup structural equation models, for latent variables and incomplete data."""
