"""Whether the object and the finished images describe the data."""
