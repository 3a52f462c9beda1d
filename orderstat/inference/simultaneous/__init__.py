"""Simultaneous inference: lower bounds, peaks and winners, and Williams' trend test."""
