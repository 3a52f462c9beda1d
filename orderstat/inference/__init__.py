"""Statistics, p-values and result types, written once for every model."""
