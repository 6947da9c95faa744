"""The day and the zone that one date names. Tables repeat few of them, so this is plain Python."""

import datetime
import re
import unicodedata
import zoneinfo
from functools import cache, lru_cache

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)(s|r|rs|day|sday|nesday|rsday|urday)?\b")
# Minutes east of UTC. Abbreviations with several meanings in wide use (CST, IST) are left out.
_ZONES = {
    **dict.fromkeys(("z", "utc", "ut", "gmt", "wet"), 0),
    **dict.fromkeys(("cet", "mez", "west", "bst"), 60),
    **dict.fromkeys(("cest", "mesz", "eet", "sast"), 120),
    **{"eest": 180, "msk": 180, "hkt": 480, "sgt": 480, "awst": 480, "jst": 540, "kst": 540},
    **{"aest": 600, "aedt": 660, "nzst": 720, "nzdt": 780, "edt": -240, "est": -300},
    **{"cdt": -300, "mdt": -360, "mst": -420, "pdt": -420, "pst": -480, "hst": -600},
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])([0-9]{1,2})(?::?([0-5][0-9]))?(?: ?[\[(a-z].*)?")
_zone_names = cache(zoneinfo.available_timezones)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def _month(word: str) -> int | None:
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def _day(year: str, month: str | int, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2 or len(str(month)) > 2:
        return None
    # Two-digit years turn over where POSIX has them do so.
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


@lru_cache(maxsize=2**16)
def days(text: str) -> tuple[int | None, ...]:
    """Days since 1970 under each of `ORDERS`, or None where that reading is impossible."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower()))
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th|er)\b|\b(of|de|at)\b", " ", _WEEKDAY.sub("", text))
    parts = re.findall(r"[0-9]+|[^-0-9\s/.,–'’年月日]+", text)
    digits = [part for part in parts if part.isascii() and part.isdigit()]
    words = [part for part in parts if part not in digits]
    day = None
    if len(digits) == 3 and not words:
        first, second, third = digits
        if len(first) != 4:
            return _day(third, second, first), _day(third, first, second), _day(*digits)
        day = _day(*digits)
    elif len(digits) == 2 and not words and re.fullmatch(r"[0-9]+[-/年][0-9]+月?", text):
        month, year = sorted(digits, key=len)
        day = _day(year, month, "1") if len(year) == 4 and len(month) == 2 else None
    elif len(digits) == 2 and words == ["q"] and len(digits[0]) == 4:
        day = _day(digits[0], 3 * int(digits[1][:2]) - 2, "1")
    elif len(words) == 1 and (named := _month(words[0])):
        # Spreadsheets show a month as Jan-15, while Jan 15 and 15-Jan are days without a year.
        if len(digits) == 1 and (len(digits[0]) == 4 or re.search(r"[-'’][0-9]{2}$", text)):
            day = _day(digits[0], named, "1")
        elif len(digits) == 2:
            day_of_month, year = sorted(digits, key=lambda part: len(part) == 4)
            day = _day(year, named, day_of_month)
    return (day,) * len(ORDERS)


def zone(text: str) -> int | str | None:
    """Minutes east of UTC, or the name of a zone of the tz database, or None if it is neither."""
    lowered = text.lower().replace("−", "-")
    if lowered in _ZONES:
        return _ZONES[lowered]
    if offset := _OFFSET.fullmatch(lowered):
        minutes = 60 * int(offset[2]) + int(offset[3] or 0)
        return None if minutes > 18 * 60 else minutes * (-1 if offset[1] == "-" else 1)
    return text.strip("[]") if "/" in text and text.strip("[]") in _zone_names() else None
