"""From a forward model and its events to images: the likelihood, the regulariser and the solvers."""
