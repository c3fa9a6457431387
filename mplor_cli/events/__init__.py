"""The steps as streams of chunks, and the Python API."""
