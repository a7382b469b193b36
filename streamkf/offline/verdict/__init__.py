"""Judge a whole log, a column at a time, from its readings and the estimates that were written.

`review` takes a stream's rows as they are filtered. It has `tally` compare each column with its estimate, `gyro`
compare an angle with its rate, and keeps the first rows for `trial`. `findings` puts all that into words.
"""
