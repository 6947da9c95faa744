"""Durations as text: pandas' frequencies, such as "3MS", and its timedeltas, such as "2 days"."""

import re

import pandas as pd

_YEAR = 365.2425 * 86400  # the mean of the Gregorian calendar
# pandas gives these no fixed length, so each has its mean one. A frequency may name an anchor.
_CALENDAR_UNITS = {
    r"SM[SE]?(-\d+)?": _YEAR / 24,
    r"B?M[SE]?|(?i:mo|months?)": _YEAR / 12,
    r"B?Q[SE]?(-[A-Z]{3})?|(?i:quarters?)": _YEAR / 4,
    r"B?[YA][SE]?(-[A-Z]{3})?|y|(?i:yrs?|years?)": _YEAR,
    r"W(-[A-Z]{3})?|w|(?i:weeks?)": 7 * 86400,
}
_NUMBER = r"\d+\.?\d*|\.\d+"
_TERM = re.compile(rf"\s*(?P<count>{_NUMBER})?\s*(?P<unit>[A-Za-z]+(-\w+)?)\s*,?")
_ISO_CALENDAR = re.compile(rf"P(?:({_NUMBER})Y)?(?:({_NUMBER})M)?(.*)")
_OLD_SPELLING = re.compile(r"(?<=[\d ])[dHS](?![a-zA-Z])")  # pandas warns of "2d" and "6H"


def seconds_in(text: str) -> float:
    """Raises a ValueError if it is no duration.

    >>> seconds_in("3ms"), seconds_in("3MS") / 86400, seconds_in("1 week 12h") / 86400
    (0.003, 91.310625, 7.5)
    """
    if iso := _ISO_CALENDAR.fullmatch(text):  # pandas would take its months for minutes
        years, months, rest = iso.groups("0")
        return (float(years) + float(months) / 12) * _YEAR + (_fixed(f"P{rest}") if rest else 0)
    seconds = 0.0
    while (term := _TERM.match(text)) and (length := _calendar_length(term["unit"])):
        seconds, text = seconds + float(term["count"] or 1) * length, text[term.end() :]
    if seconds and not text:
        return seconds
    if any(_calendar_length(unit) for unit in re.findall(r"[A-Za-z]+", text)):
        raise ValueError(text)  # after a shorter unit, "M" may be meant as minutes
    text = f"1{text}" if text.isalpha() else text
    return seconds + _fixed(_OLD_SPELLING.sub(lambda unit: unit[0].swapcase(), text))


def is_duration(text: str) -> bool:
    try:
        return seconds_in(text) > 0
    except ValueError:
        return False


def _calendar_length(unit: str) -> float:
    return next((length for own, length in _CALENDAR_UNITS.items() if re.fullmatch(own, unit)), 0)


def _fixed(text: str) -> float:
    return float(pd.Timedelta(text) / pd.Timedelta(seconds=1))
