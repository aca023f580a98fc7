"""Reading text files, as editors, shells and spreadsheets save them."""

import re
import unicodedata
from pathlib import Path

from bs4.dammit import UnicodeDammit

from hw_export.errors import ExportError, warn

# East Asian keyboards type a wide form of each ASCII character.
NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the file's content, refusing more than ``limit`` bytes without reading the rest."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ExportError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > limit:
        raise ExportError(f"{path} is larger than the limit of {limit >> 20} MiB. Check that it is the right file.")
    return data


def decode(data: bytes) -> tuple[str, str | None]:
    """Return the text, with plain newlines, and its encoding. Latin-1 takes any bytes, so nothing is ever guessed."""
    decoded = UnicodeDammit(data or b"\n", user_encodings=["utf-8", "windows-1252", "latin-1"])
    return re.sub("\r\n?", "\n", decoded.unicode_markup or ""), decoded.original_encoding


def read_text(path: Path, limit: int) -> str:
    return text_of(path, read_bytes(path, limit))


def text_of(path: Path, data: bytes) -> str:
    """Return a user's text, which is Unicode or Windows-1252, or raise an ExportError."""
    text, encoding = decode(data)
    if encoding == "latin-1" or "\0" in text:
        raise ExportError(f"{path} is packed, binary, or text in an encoding that it does not name. Save it as UTF-8.")
    if encoding == "windows-1252" and (word := re.search(r"[^\0-\x7f][^\"\n]{0,30}", text)):
        line = text.count("\n", 0, word.start()) + 1
        warn(f"{path}, line {line}: {word[0]!r} was read as Windows-1252. If that is wrong, save the file as UTF-8.")
    if text.startswith("```"):  # copied from a README with its fence, whose lines still count
        return "\n" + text.partition("\n")[2].rstrip().removesuffix("```")
    return text


def clean(text: str) -> str:
    """Drop what cannot be seen, so that words which look alike are alike."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).replace("\xa0", " ")
    return text.strip()


def key_of(title: str) -> str:
    """Return a field's name in lower case with underscores, without a remark in brackets as in "Scale (V/LSB)"."""
    bare = re.sub(r"\s*[(\[].*[)\]]$", "", clean(title)[:200].translate(NARROW))
    return re.sub("[ -]", "_", bare.strip("\"'.:").casefold())
