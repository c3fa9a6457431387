"""From list-mode to images: the data, the terms of the forward model, its solution, and its checks."""
