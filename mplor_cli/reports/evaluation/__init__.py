"""`mplor evaluate`: measure list-mode or an image against the simulation's truth."""
