"""List-mode writers. A new format is one module and one row of `formats.FORMATS`."""
