"""Text on its way in and out: what its first bytes say about its encoding, and how to show it safely."""

import codecs

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Without a mark, the zero bytes of the first two ASCII characters give a wide encoding away.
_ZEROS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark or a pattern of zero bytes shows, if any.

    >>> marked_encoding("t,x".encode("utf-16-be")), marked_encoding(b"t,x")
    ('utf-16-be', None)
    """
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = tuple(byte == 0 for byte in start[:4])
    return next((encoding for pattern, encoding in _ZEROS.items() if pattern == zeros), None)


def printable(text: str) -> str:
    """Return a user's text whole, but with control and direction characters spelled out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
