"""What supplies each term of the forward model. `supply.py` chooses among them."""
