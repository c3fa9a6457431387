"""List-mode for other programs, with or without the terms that they need for a right image."""
