"""Figures of merit of an image: the paper's, and NEMA's."""
