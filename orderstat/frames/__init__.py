"""A user's table as arrays: columns, complete rows and formulas."""
