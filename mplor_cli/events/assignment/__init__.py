"""Choose each triple's LOR. The paper's method is `mle.py`, and `methods.py` lists them all."""
