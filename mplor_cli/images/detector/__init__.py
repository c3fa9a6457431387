"""The detector that the data show, beside the one that the config describes."""
