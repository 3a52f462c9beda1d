"""What a test shows about the single comparisons of its hypothesis."""
