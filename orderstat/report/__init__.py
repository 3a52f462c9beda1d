"""From plain result data to text, HTML and plots."""
