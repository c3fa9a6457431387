"""Raw singles, which hold a channel and a charge: give each its position, energy and time."""
