"""Reading the files that people type, however their editor saved them."""

import codecs
import re
import unicodedata
from pathlib import Path

from ..files import read_bytes
from ..notes import note

MAX_TEXT_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What other encodings look like as Windows-1252: long runs of accents, UTF-8 pairs, odd signs.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[\x80-\xff]{5}|[\xc2\xc3][\x80-\xbf]|\xe2\x80"
    rb"|[A-Za-z][\x82-\x84\x86-\x8c\x8e\x98\x9f]|[a-z][\xa1\xa2\xa4\xa5\xb3\xb9\xbf][a-z]"
)


def read_text(path: Path) -> str:
    """The file's text, with plain line ends and spaces, and composed accents."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise _unclear(path, data, error.start) from None
    if encoding == "cp1252":
        if match := _NOT_WESTERN.search(data):
            raise _unclear(path, data, match.start())
        note(f"{path} is not UTF-8; reading it as Windows-1252.")
    text = re.sub("\r+\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain UTF-8 text.")
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:  # UTF-16 without its mark
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _unclear(path: Path, data: bytes, offset: int) -> ValueError:
    line = data.count(b"\n", 0, offset) + 1
    return ValueError(f"{path}, line {line}: cannot tell the text's encoding. Save it as UTF-8.")
