"""The encodings in which people save text."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """The encoding that a text file's first bytes show."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    head = start[:64]
    if len(head) >= 8 and all(head[0::2]) and not any(head[1::2]):
        return "utf-16-le"
    if len(head) >= 8 and all(head[1::2]) and not any(head[0::2]):
        return "utf-16-be"
    return "utf-8-sig"
