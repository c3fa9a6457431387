"""A reader for each file format of singles. `choice.py` lists them."""
