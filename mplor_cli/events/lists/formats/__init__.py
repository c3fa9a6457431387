"""The formats of lists. `choice.py` tells them apart, and `source.py` says what each reader provides."""
