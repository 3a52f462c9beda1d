"""From the text of a hypothesis to constraints."""
