"""What an expression in a formula can stand for, and the operators and functions that act on it."""
