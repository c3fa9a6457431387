"""The tables that describe a scanner's channels."""
