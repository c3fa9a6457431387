"""Formulas that several features share. They work on arrays, and touch no file."""
