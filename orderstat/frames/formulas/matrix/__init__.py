"""From a parsed formula and a table to the design matrix."""
