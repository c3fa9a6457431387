"""Sort a stream of tables in bounded memory: by one column, the key, and then by `ROW`.

`streams.in_order` is the way in. `runs` sorts in memory, and `disk` through scratch files.
"""
