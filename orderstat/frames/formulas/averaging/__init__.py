"""The design at points other than the data's, for marginal means and curves."""
