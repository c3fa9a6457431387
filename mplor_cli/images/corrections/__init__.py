"""The terms of the forward model, and how each is estimated. `assembly.py` puts them together."""
