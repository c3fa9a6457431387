"""The delay from the prompt gamma to the annihilation: which photons measure it, and what its spectrum says."""
