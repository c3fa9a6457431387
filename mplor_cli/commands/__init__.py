"""The command line: parse, call one function, print its summary. Nothing heavy is imported here."""
