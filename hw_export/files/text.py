"""Reading text files in the encodings that editors, shells and spreadsheets save."""

import codecs
import locale
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

from hw_export.errors import ExportError, warn

ZIP_MARK = b"PK\x03\x04"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257")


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


def read_text(path: Path, limit: int) -> str:
    """Return the file's text with plain newlines, and warn if its encoding had to be guessed."""
    text, guess = decode(path, read_bytes(path, limit))
    if guess and (word := re.search(r"[^\0-\x7f][^\"\n]{0,30}", text)):
        warn_of_guess(f"{path}, line {text.count(chr(10), 0, word.start()) + 1}", word[0], guess)
    return text


def decode(path: Path, data: bytes, words: Collection[str] = ()) -> tuple[str, str | None]:
    """Return the text and, unless the file is Unicode, the code page that was assumed.

    :param words: Words that may stand in the file, and whose bytes then give its code page away.
    """
    if data.startswith((ZIP_MARK, b"\xd0\xcf\x11\xe0")):
        raise ExportError(f"{path} is a workbook or an archive that cannot be read. Save it as plain text.")
    encoding, guess = _encoding(data), None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
            line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
            raise ExportError(f"{path}, line {line}: this is not {encoding.upper()} text. Save it as UTF-8.") from None
        guess = _code_page(data, words)
        text = _decode_legacy(data, guess)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ExportError(f"{path}, line {line}: a NUL byte stands here. Check the path, or save it as plain text.")
    if text.startswith("```"):  # copied from a README with its fence, whose lines still count
        text = "\n" + text.partition("\n")[2].rstrip().removesuffix("```")
    return text, guess


def clean(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).replace("\xa0", " ")
    return text.strip()


def warn_of_guess(place: str, text: str, guess: str | None) -> bool:
    """Warn if ``text`` would be another in another code page, and return whether it would."""
    if guess is None or text.isascii():
        return False
    warn(f"{place}: the file is not UTF-8, so {text!r} was read as {guess}. If that is wrong, save it as UTF-8.")
    return True


def _code_page(data: bytes, words: Collection[str]) -> str:
    """The one that ``words`` show, else this machine's own if it has one, else that of Western Windows."""
    own = codecs.lookup(locale.getpreferredencoding(False)).name
    usual = own if own.startswith("cp") else "cp1252"
    for page in (usual, *_CODE_PAGES) if words else ():
        text = data.decode(page, errors="replace")
        if any(word in text for word in words if not word.isascii()):
            return page
    return usual


def _decode_legacy(data: bytes, page: str) -> str:
    """A file that is UTF-8 but for a few bytes, as when two editors have saved it, keeps its UTF-8."""
    strays = {0xDC00 + byte: bytes([byte]).decode(page, errors="replace") for byte in range(128, 256)}
    text, valid = data.decode(errors="surrogateescape"), data.decode(errors="ignore")
    if len(valid) - len(valid.encode("ascii", errors="ignore")) >= len(text) - len(valid):
        return text.translate(strays)
    return data.decode(page, errors="replace")


def _encoding(data: bytes) -> str:
    # UTF-32 comes first: its little-endian mark starts with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else "utf-8"
