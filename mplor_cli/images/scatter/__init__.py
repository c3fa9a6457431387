"""Scatter and wrong LORs, from a simulation of the object that is weighed by its image. `estimate` leads."""
