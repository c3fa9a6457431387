"""The corrections of an image that keeps its scatter, as the paper made it."""
