"""Filter a log: what `streamkf filter` does between the reader and its outputs."""
