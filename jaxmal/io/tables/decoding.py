"""Text from bytes, however the file was saved."""

import codecs
import re

from jaxmal.errors import InputError

# UTF-32 comes first because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def decode(name: str, data: bytes, encoding: str | None = None, is_table: bool = True) -> str:
    """The text of a table or a scenario, with Unix line ends."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _find_encoding(data)
    wanted = "a text table or a workbook. Save it as CSV or xlsx" if is_table else "plain text"
    not_text = InputError(f"{name} is not {wanted}.")
    try:
        text = data.decode(codec)
    except LookupError:
        raise InputError(
            f"{name}: the encoding {codec!r} is not known. Use one such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if b"\0" in data and not marked:
            raise not_text from None
        row = data.count(b"\n", 0, error.start) + 1
        remedy = "'CSV UTF-8', or name its encoding (encoding= in Python)" if is_table else "UTF-8"
        raise InputError(
            f"{name}, row {row}: the byte 0x{data[error.start]:02x} is not {codec} text. "
            f"Save the file as {remedy}."
        ) from None
    # Invisible marks come with pasted and joined files; Ctrl-Z ends some DOS exports.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    markup = re.match(r"\s*(%PDF|<\?xml|<!doctype|<html|<table)", text, re.IGNORECASE)
    if markup or any(chr(code) in text for code in range(9)):
        raise not_text
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def _find_encoding(data: bytes) -> str:
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > len(data[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    # Any valid multi-byte character means UTF-8, so a mixed file fails and is not garbled.
    return "cp1252" if not data.isascii() and data.decode(errors="ignore").isascii() else "utf-8"
