"""Quality checks: the object and the finished images, held against the data."""
