"""What is read from a statsmodels fit, and what is checked in it."""
