"""Formulas on arrays. Nothing here reads a file, parses an option or draws a plot."""
