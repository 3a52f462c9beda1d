"""What model families share: regression, sandwiches, error draws, the normal model, and how a family is declared."""
