"""Figures, each described once, and drawn as SVG or with matplotlib."""
