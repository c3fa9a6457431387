"""`mplor lifetime`: the delay from the prompt gamma to the annihilation, in regions and as images.

Start at `step.py`.
"""
