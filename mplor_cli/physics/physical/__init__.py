"""The `physical` method: a likelihood with the annihilation delay, real spectra and randoms."""
