"""Average and conditional effects of a treatment."""
