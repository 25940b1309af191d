"""Reading the files that people type, however their editor saved them."""

import codecs
import re
import unicodedata
from pathlib import Path

from ..notes import note
from ..settings.model import MAX_PROMPT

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


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    return data


def decode(data: bytes, path: Path) -> str:
    """Text with plain line ends and spaces, and composed accents."""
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


def read_prompts(path: Path, skip_comments: bool = False) -> list[str]:
    """One prompt a line. Blank lines are skipped."""
    lines = decode(read_bytes(path, MAX_TEXT_BYTES), path).split("\n")
    prompts = {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}
    comments = {number for number, prompt in prompts.items() if prompt.startswith("#")}
    if skip_comments:
        prompts = {number: prompt for number, prompt in prompts.items() if number not in comments}
    elif comments:
        note(
            f"{path}, line {min(comments)}: lines that start with # are drawn as prompts too. "
            "Pass --skip-comments to skip them."
        )
    for number, prompt in prompts.items():
        if len(prompt) > MAX_PROMPT:
            raise ValueError(f"{path}, line {number}: the limit is {MAX_PROMPT} characters.")
    if not prompts:
        raise ValueError(f"{path} holds no prompt. Write one on each line.")
    return list(prompts.values())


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
