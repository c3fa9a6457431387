"""Each tracer's mean in the user's regions, with its error."""
