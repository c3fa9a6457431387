"""Joins the data, the corrections, the solver and the checks into `reconstruct` and `unmix`."""
