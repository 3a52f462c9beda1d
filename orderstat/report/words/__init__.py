"""Findings as sentences and paragraphs."""
