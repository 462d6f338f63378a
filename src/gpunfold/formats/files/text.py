"""The one place where bytes become text."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.formats.files.open_files import opened

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY_ENCODING = "cp1252"
_COMMENTS = re.compile(rb"^[ \t]*[#!%][^\r\n]*", re.MULTILINE)
# The most bytes that a gzipped file may expand to, so that a small one cannot exhaust the memory.
_MOST_UNZIPPED = 1_000_000_000
# What a binary file is, by its first bytes.
_NOT_TEXT = {
    b"root": "a ROOT file",
    b"PK\x03\x04": "a zip archive or spreadsheet",
    b"\x1f\x8b": "gzipped",
}


def detect_encoding(head: bytes) -> str:
    """Return the encoding of a text that starts with `head`, and refuse a binary file.

    A byte-order mark decides, then the zero bytes of UTF-16, then whether the text is valid UTF-8.
    Anything else is taken as Windows-1252.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if (b"\0" in head and not _only_in_comments(head)) or head.startswith(b"\x1f\x8b"):
        # In UTF-16, Latin letters have a zero in every other byte, and almost none between.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
            return "utf-16-le" if odd > even else "utf-16-be"
        kind = next((name for start, name in _NOT_TEXT.items() if head.startswith(start)), "binary")
        raise InputError(
            f"This is not text: it seems to be {kind}. Check its ending, or convert it."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _LEGACY_ENCODING
    return "utf-8"


def _only_in_comments(head: bytes) -> bool:
    """Whether the zero bytes are few, and all in comment lines.

    Programs in C can leave the zero byte that ends a string in a header.
    """
    return head.count(0) < len(head) / 10 and b"\0" not in _COMMENTS.sub(b"", head)


def _unzipped(content: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            text = file.read(_MOST_UNZIPPED + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"It cannot be unzipped: {error}. Is the file complete?") from None
    if len(text) > _MOST_UNZIPPED:
        raise InputError(f"Unzipped, it is larger than the limit of {_MOST_UNZIPPED} bytes.")
    return text


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with opened((path, "bytes"), lambda: path.open("rb")) as file:
            file.seek(0)
            return file.read(limit)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}. Check its path.") from None


def read_text(
    path: Path, encoding: str | None = None, limit: int | None = None
) -> tuple[str, list[Finding]]:
    """Return the text with Unix line ends, and a note if its encoding had to be assumed.

    A file of more than `limit` bytes is refused. Without a limit, a gzipped file is unzipped.
    """
    content = read_bytes(path, -1 if limit is None else limit + 1)
    if limit is not None and len(content) > limit:
        raise InputError(f"The file is larger than the limit of {limit} bytes.")
    if limit is None and content.startswith(b"\x1f\x8b"):
        content = _unzipped(content)
    chosen = encoding or detect_encoding(content)
    assumed = encoding is None and chosen == _LEGACY_ENCODING
    try:
        text = content.decode(chosen, "replace" if assumed else "strict")
    except UnicodeError as error:
        raise InputError(f"The file is not valid {chosen}: {error}. Save it as UTF-8.") from None
    notes = (
        [finding("encoding", "It is not Unicode, so its letters are read as Windows-1252.")]
        if assumed
        else []
    )
    # Windows may start a text with a byte-order mark, and DOS end it with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a"), notes
