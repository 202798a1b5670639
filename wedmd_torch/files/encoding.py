"""The bytes of a text file as blocks of whole lines, whatever its encoding and its line ends."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from typing import IO

from wedmd_torch.files.options import MAX_TEXT_BYTES, check_size

BLOCK_BYTES = 2**20
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def find_encoding(head: bytes, given: str | None) -> str | None:
    """Return the encoding that the first bytes show, or else the given one."""
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), given)
    head = head.rstrip(b"\0")
    if encoding is None and 3 * head.count(0) > len(head) > 0:
        # Digits leave every other byte of UTF-16 zero, and three in four of UTF-32.
        bits = 32 if 3 * head.count(0) > 2 * len(head) else 16
        encoding = f"utf-{bits}-{'le' if head[:: bits // 8].count(0) < len(head) / bits * 4 else 'be'}"
    return encoding


def read_blocks(file: IO[bytes], encoding: str, errors: str) -> Iterator[str]:
    """Yield the text from its start, with LF for every line end. Only the last block may end within a line."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    rest, size = "", 0
    while data := file.read(max(BLOCK_BYTES, len(rest))):
        text = rest + decoder.decode(data)
        if not size:
            _check_start(text[:4000].lstrip("\ufeff"))
        check_size(size := size + len(data), MAX_TEXT_BYTES, "bytes or more")
        # The last line waits for the next block: its end may take several characters.
        end = len(text.rstrip("\r\n\0\x1a"))
        cut = max(text.rfind("\n", 0, end), text.rfind("\r", max(0, end - 2**16), end)) + 1
        rest = text[cut:]
        yield _tidy(text[:cut])
    yield _tidy((rest + decoder.decode(b"", final=True)).rstrip("\0\x1a"))


def _check_start(text: str) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", text)) > 20 or "\0" in text[:8].rstrip("\0"):
        raise ValueError("it is neither text nor a format that is read here. Export it as CSV.")
    if text.startswith("version https://git-lfs"):
        raise ValueError("it is only a Git LFS pointer. Fetch the data with git lfs pull.")
    if re.match(r"\s*(?:\{|<[?!\w]+[^,;\t>]*>(?![,;\t])|\[\s*[{\[])", text):
        raise ValueError("it looks like JSON, XML or a web page, not a table. Export it as CSV.")


def _tidy(text: str) -> str:
    if "\0" in text:
        raise ValueError("it holds NUL bytes, so it is damaged, or no text. Remove them, or export it as CSV.")
    if "\r" in text:
        text = text.replace("\r\n", "\n")
    if "\r" in text:
        text = re.sub(r"\r*\n\r?(?!\n)|\r*\n|\r", "\n", text)
    return text if text.isascii() else re.sub("[\x85\u2028\u2029]", "\n", text).replace("\ufeff", "")
