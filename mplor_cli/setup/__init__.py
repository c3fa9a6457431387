"""The config, and what it names: isotopes, scanners, phantoms and materials."""
