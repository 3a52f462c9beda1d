"""A test's statistics and their mixing weights, for the observed data and for simulated batches alike."""
