"""The text of a mesh file, however an editor has saved it."""

import re

from charset_normalizer import from_bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def decode(data: bytes) -> str:
    """Text in one of ``_ENCODINGS``. The library would take a table of numbers for noise."""
    match = from_bytes(data, cp_isolation=_ENCODINGS, threshold=10.0).best()
    if match is None:
        raise UnicodeError("it is not text in UTF-8, UTF-16, UTF-32 or Windows-1252")
    return str(match)


def plain_text(text: str) -> str:
    """Text with Unix line ends, and without indents or blank lines."""
    text = text.lstrip().replace("\r", "\n") + ("" if text.endswith("\n") else "\n")
    return re.sub(r"\n\s+", "\n", text) if any(g in text for g in ("\n\n", "\n ", "\n\t")) else text


def xml_text(data: bytes) -> str:
    """XML without its declaration, which may name an encoding that the file no longer has."""
    return re.sub(r"\A\s*(<\?xml[^>]*>\s*)?", "", decode(data), count=1)
