"""A writer for each list-mode format. `formats.py` lists them."""
