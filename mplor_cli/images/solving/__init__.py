"""Hands a scan's model and its stored events to a solver."""
