"""From list-mode to images of activity. `steps` has the public functions."""
