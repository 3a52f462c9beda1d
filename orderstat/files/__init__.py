"""Reading tables, plans and saved results."""
