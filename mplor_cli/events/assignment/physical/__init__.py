"""The `physical` method: a likelihood that also models the annihilation delay, scatter and randoms.

`model.py` holds the parameters, `estimate.py` fits them to a sample of triples, and `score.py` scores triples by them.
The likelihood's factors are in `spectra.py`, `timing.py`, `depth.py` and `prior.py`, and `chord.py` integrates along
the LOR. `docs/physical.md` gives the formula.
"""
