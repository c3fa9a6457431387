"""Compare the config with a sample of the data, before any work. `catalogue` lists the checks."""
