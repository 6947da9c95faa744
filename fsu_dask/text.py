"""Text as a reader sees it, whichever characters spell it."""

import unicodedata

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))


def as_seen(text: str) -> str:
    """Without its Unicode form, invisible characters or surplus spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(INVISIBLE).split())
