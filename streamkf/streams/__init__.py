"""Bytes in, bytes out: the codecs and the table of live filters. Knows nothing of sockets or event loops."""
