"""Figures of images. Each function returns a figure, and writes nothing."""
