"""The config: its keys, their types, and reading it from YAML."""
