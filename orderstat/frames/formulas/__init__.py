"""Formulas. Their text is parsed into trees, which we evaluate ourselves; none of it ever runs as Python."""
