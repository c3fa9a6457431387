"""The formulas and fits behind `lifetime`, on arrays."""
