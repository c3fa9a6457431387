"""Compare the config with a sample of the data, before any work. `catalogue.py` lists the checks: start there."""
