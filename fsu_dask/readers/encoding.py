"""The encoding of text that doesn't come with one."""

import codecs
import json
import re

# Stands for bytes that the encoding lacks. It is no character, so no file holds it.
UNDECODABLE = "\uffff"
codecs.register_error(__name__, lambda error: (UNDECODABLE, getattr(error, "end", 0)))

_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030"]


def marked_encoding(start: bytes) -> str | None:
    """The Unicode encoding that a byte-order mark shows, or the zeros of wide characters."""
    encoding = json.detect_encoding(start)
    is_binary = encoding.endswith(("-le", "-be")) and re.search(rb"[^\0\t-\r -~]", start[:4])
    return None if encoding == "utf-8" or is_binary else encoding.removesuffix("-sig")


def detect_encoding(sample: bytes) -> str:
    """For unmarked text, from whole lines of it.

    >>> detect_encoding("city\\nМосква\\nКазань\\n".encode("cp1251"))
    'cp1251'
    """
    if sample.isascii() or UNDECODABLE not in decode(sample, "utf-8"):
        return "utf-8"
    from charset_normalizer import from_bytes

    # Left to choose, it takes a lone ö or ° for Chinese. Other scripts come in whole words.
    choices = _CODE_PAGES if re.search(rb"[\x80-\xff]{3}", sample) else _CODE_PAGES[:1]
    lines = [line for line in sample.splitlines() if not line.isascii()][:1000]
    words = [word for word in re.split(rb"[\0-/:;]", b" ".join(lines)) if not word.isascii()]
    best = from_bytes(b" ".join(words), cp_isolation=choices).best()
    return best.encoding if best else _CODE_PAGES[0]


def decode(data: bytes, encoding: str) -> str:
    return data.decode(encoding, __name__)
