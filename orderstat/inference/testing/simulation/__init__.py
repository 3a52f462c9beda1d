"""P-values from data that are drawn under the null hypothesis."""
