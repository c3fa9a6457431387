"""Each tracer's fitted level and mean in the user's regions, with their errors."""
