"""Whole reports: the screen, the details, and their text, HTML and CSV."""
