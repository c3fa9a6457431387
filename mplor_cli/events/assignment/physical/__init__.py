"""The `physical` method: a likelihood that also models the annihilation delay, scatter and randoms."""
