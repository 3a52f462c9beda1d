"""From a formula's text to its outcome, variables and terms. None of it needs data."""
