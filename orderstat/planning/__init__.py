"""Populations, power, sample size and simulation studies."""
