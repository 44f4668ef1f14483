"""Text from bytes, however the file was saved."""

import codecs
import re

from jaxmal.errors import InputError, warn

# UTF-32 comes first because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "Western"
#: Windows-1252, with its five unused bytes kept apart.
_CHARACTERS = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))
_SIGNS = (
    "\x81\x8d\x8f\x90\x9d\u201a\u0192\u201e\u2021\u02c6\u2030\u2039\u02dc\u203a\xa2-\xa8\xac\xaf"
)
_SIGNS += "\xb1\xb6\xb8\xbc-\xbe\xf7"
#: Three accents in a row, a sign within a word, or a letter that the four languages lack.
_ODD = re.compile(
    r"[^\x00-\x7f\xa0\u2013\u2014\u2018\u2019\u201c\u201d\u2026]{3}(?<!\xbb)"
    rf"|[A-Za-z\xc0-\xff][{_SIGNS}]|[{_SIGNS}][^\s\d,;.\"]|[a-z][\xa1\xa9\xb3\xb9\xbf-\xde][a-z]"
    r"|[\xd0\xde\xf0\xfe\xdd\xfd\u0160\u0161\u017d\u017e\u0178]"
)


def decode(name: str, data: bytes, encoding: str | None = None, is_table: bool = True) -> str:
    """Decode the text of a table or a scenario, with Unix line ends."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _find_encoding(data)
    wanted = "a text table or a workbook. Save it as CSV or xlsx" if is_table else "plain text"
    not_text = InputError(f"{name} is not {wanted}.")
    try:
        text = _as_western(name, data, is_table) if codec is _WESTERN else data.decode(codec)
    except LookupError:
        raise InputError(
            f"{name}: the encoding {codec!r} is not known. Use one such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if b"\0" in data and not marked:
            raise not_text from None
        row = data.count(b"\n", 0, error.start) + 1
        remedy = (
            "'CSV UTF-8', or name its encoding (encoding= in Python, --encoding on the command line)"
            if is_table
            else "UTF-8"
        )
        raise InputError(
            f"{name}, row {row}: the byte 0x{data[error.start]:02x} is not {codec} text. "
            f"Save the file as {remedy}."
        ) from None
    # Invisible marks come with pasted and joined files; Ctrl-Z ends some DOS exports.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    if is_table and "\0" in text and re.search(r"[,;|\t]", text[:2000]):
        # Some databases write one for an empty cell, or pad cells with them.
        text = re.sub(r'(?<![^,;|\t\n"])\0+|\0+(?![^,;|\t\r\n"])', "", text)
    if is_table and re.match(r'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\[', text):
        raise InputError(
            f"{name} is JSON, and not a table. Export it as CSV or xlsx. In DHIS2, download the "
            "table as CSV, or ask for analytics.csv in place of analytics.json."
        )
    markup = re.match(r"\s*(%PDF|<\?xml|<!doctype|<html|<table)", text, re.IGNORECASE)
    if markup or any(chr(code) in text for code in range(9)):
        raise not_text
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def _find_encoding(data: bytes) -> str:
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if (
        abs(even - odd) > len(data[:2000]) / 4
        and b"\0" in data[:2000].partition(b"\n")[0] + data[:2]
    ):
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii():
        return "utf-8"
    valid = data.decode(errors="ignore").encode()
    faulty = len(data) - len(valid)
    multibyte = len(valid.translate(None, bytes(range(128))))
    # A file that mixes in UTF-8 fails and is not garbled. Other scripts hold some by chance.
    is_foreign = re.search(rb"[\x80-\xff]{3}", data) and 2 * faulty >= multibyte
    return _WESTERN if faulty and (not multibyte or is_foreign) else "utf-8"


def _as_western(name: str, data: bytes, is_table: bool) -> str:
    """Decode as Windows-1252, and warn if that gives what no Western language has."""
    text = codecs.charmap_decode(data, "strict", _CHARACTERS)[0]
    if (odd := _ODD.search(text)) and b"\0" not in data:
        before, after = text[: odd.start()], text[odd.start() :]
        word = re.split(r'[\s,;"]', before[-20:])[-1] + re.split(r'[\s,;"]', after[:20])[0]
        remedy = "Save it as UTF-8"
        if is_table:
            remedy += (
                ", or name its code page (encoding= in Python, --encoding on the command line), such "
                "as cp850, cp1250, cp1251, cp1256, cp874, cp932, gbk or cp949"
            )
        warn(
            f"{name}, row {before.count(chr(10)) + 1}: the file is not UTF-8, and as Western text it "
            f"has {word!r}, which looks wrong. {remedy}.",
            stacklevel=2,
        )
    return text
