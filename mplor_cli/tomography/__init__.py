"""The forward model, its operators and its solver, and figures of merit, on arrays."""
