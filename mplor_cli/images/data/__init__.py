"""The measured events, made ready for the solver."""
