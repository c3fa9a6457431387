"""Projection, sensitivity, OSEM and figures of merit, on arrays."""
