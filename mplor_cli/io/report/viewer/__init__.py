"""A viewer of images, inside a report's page."""
