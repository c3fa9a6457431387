"""Lists of coincidences, from scanners that keep no singles. A triple is two or three of their rows on three crystals.

`formats` reads the rows, `description.py` learns from a sample how the scanner sorted them, and `joiner.py` turns them
into doubles and triples. Simulated singles go through `sorter.py`, and then through the same joiner.
"""
