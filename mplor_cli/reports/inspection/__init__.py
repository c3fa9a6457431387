"""`mplor inspect`: describe a file, and what would stop or mislead a run on it."""
