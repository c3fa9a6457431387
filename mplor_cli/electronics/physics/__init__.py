"""The fits behind `calibrate`, on arrays."""
