"""The encodings of text, and the characters in it that only look like others or like nothing."""

import codecs
import re

TERMINAL_CODES = re.compile(
    r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\a\x1b\n]*(?:\a|\x1b\\)|[ -/]*[0-~])|[\ufeff\u200b\0]"
)
MINUS = "[\u2010-\u2013\u2212\ufe63\uff0d]"
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def decode(data: bytes) -> tuple[str, str]:
    """Return the text in `data`, and an encoding in which `encode` gives back the same bytes."""
    guesses = [name for mark, name in _WIDE_ENCODINGS.items() if data.startswith(mark)]
    # In UTF-16 every other byte of plain text is 0, and in 8-bit text none is. This lies between.
    if not guesses and data.count(0) > len(data) / 4:
        guesses = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in [*guesses, "utf-8"]:
        try:
            return data.decode(encoding, "surrogatepass"), encoding
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1"), "latin-1"


def encode(text: str, encoding: str) -> bytes:
    return text.encode(encoding, "surrogatepass")
