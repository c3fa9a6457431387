"""Sort a stream of tables in bounded memory, by one column and then by `ROW`."""
