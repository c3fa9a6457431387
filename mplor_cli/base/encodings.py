"""Recognise the encoding of a text file that a user saved."""

import codecs

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """The encoding that a text file's first bytes show. Without a sign of another, it is UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows itself by the zero in every other byte of ASCII text.
    head = start[:64]
    if len(head) >= 8 and all(head[0::2]) and not any(head[1::2]):
        return "utf-16-le"
    if len(head) >= 8 and all(head[1::2]) and not any(head[0::2]):
        return "utf-16-be"
    return "utf-8-sig"
