"""Turns a file into text, whichever program saved it."""

from __future__ import annotations

import codecs
from pathlib import Path

from ...errors import did_you_mean
from .findings import Findings

MEGABYTE = 1_000_000

# The marks of UTF-32 start with those of UTF-16, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32", "UTF-32"),
    (codecs.BOM_UTF32_BE, "utf-32", "UTF-32"),
    (codecs.BOM_UTF16_LE, "utf-16", "UTF-16"),
    (codecs.BOM_UTF16_BE, "utf-16", "UTF-16"),
    (codecs.BOM_UTF8, "utf-8-sig", "a byte-order mark"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, max_megabytes: int, findings: Findings) -> str | None:
    """The file's text with plain line ends, or None after reporting why there is none."""
    try:
        if not path.is_file():
            others = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
            findings.error(
                path.name,
                f"the file is missing from {path.parent}. Put it there, or correct its name in "
                f"the YAML file.{did_you_mean(path.name, others)}",
            )
            return None
        if path.stat().st_size > max_megabytes * MEGABYTE:
            findings.error(path.name, f"the file is larger than the limit of {max_megabytes} MB.")
            return None
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        findings.error(path.name, f"the file cannot be read: {error}.")
        return None
    if data.startswith(_WORKBOOKS):
        findings.error(path.name, "this is a workbook or an archive. Save it as plain text.")
        return None
    encoding, label = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if label:
            findings.error(path.name, f"the file is not valid {encoding}. Save it as UTF-8.")
            return None
        # Identifiers and numbers are ASCII in every code page; only display names can differ.
        text, label = data.decode("cp1252", errors="replace"), "a code page, read as Windows-1252"
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        findings.error(path.name, "this is not a text file. Save it as UTF-8 text.")
        return None
    if label:
        findings.tidied(path.name, label)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> tuple[str, str | None]:
    for mark, encoding, label in _MARKS:
        if data.startswith(mark):
            return encoding, label
    head = data[:400]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le", "UTF-16"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be", "UTF-16"
    return "utf-8", None
