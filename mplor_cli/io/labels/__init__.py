"""Images of regions: their labels, their names, and their place in the scanner."""
