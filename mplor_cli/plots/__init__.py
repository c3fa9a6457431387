"""Figures. Each function returns one and writes nothing."""
