"""Numbers as people write them."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.inputs import integers

_MISSING = (
    "|na|n/a|n.a.|n/d|nan|-nan|+nan|nat|null|(null)|none|nil|missing|<na>|\\n|?|.|..|...|-|--|---"
    "|–|—|…|#n/a|#n/a n/a|#na|#nv|#div/0!|#value!|#num!|#ref!|#null!|#name?|1.#qnan|-1.#qnan"
    "|1.#ind|-1.#ind|nan(ind)|-nan(ind)|:|#wert!|#bezug!|#zahl!|#valeur!|#¡valor!|#valore!"
)
# Fortran fills a field of any width with stars.
MISSING = frozenset([*_MISSING.split("|"), *("*" * width for width in range(2, 25))])

_SYMBOLS = "%$€£¥₹₩₽"
_SYMBOL = f"[{_SYMBOLS}]"
_SPACES = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff\x1a"
_GROUP_MARKS = {".": "[ '’_,]", ",": "[ '’_.]"}
_REWRITES = (
    ("[−–‒‑－]", "-"),
    ("[\u00a0\u2007\u2009\u202f]", " "),
    ("[\u200b\u200e\u200f]", ""),
    (f" *{_SYMBOL} *", ""),
    (r"^\(([0-9.,][^()]*)\)$", r"-\1"),
    (r"^([0-9.,][0-9., ]*)-$", r"-\1"),
    (r"^([-+]) ", r"\1"),
    (r"([0-9.])[dD]([-+]?[0-9]+)$", r"\1e\2"),
    ("∞", "inf"),
)


def _grammar(decimal: str) -> str:
    western = f"[1-9][0-9]{{0,2}}(?:{_GROUP_MARKS[decimal]}[0-9]{{3}})+"
    indian = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    digits = f"(?:[0-9]+|{western}{indian})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[-+]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))$"


_GRAMMARS = {decimal: _grammar(decimal) for decimal in ".,"}
_ANY_NUMBER = re.compile("|".join(_GRAMMARS.values()))
_COMPILED_REWRITES = [(re.compile(old), new) for old, new in _REWRITES]
# Full-width characters only: NFKC would also turn 10² into 102.
NARROW = str.maketrans("０１２３４５６７８９．，＋／：％", "0123456789.,+/:%")
# Spreadsheets are told to keep a cell as text by ="..." or by an apostrophe.
_WRAPPED = r"""^(?:=?"([^"]*)"|'([^']*)'|'(.*))$"""


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    found = pc.match_substring_regex(cells, pattern).fill_null(False)
    return found.to_numpy(zero_copy_only=False)


def is_number(cell: str) -> bool:
    if _ANY_NUMBER.match(cell):
        return True
    cell = re.sub(_WRAPPED, r"\1\2\3", cell.strip(_SPACES).translate(NARROW))
    for old, new in _COMPILED_REWRITES:
        cell = old.sub(new, cell)
    return bool(_ANY_NUMBER.match(cell))


def trimmed(cells: pa.Array, further_missing: tuple[str, ...]) -> pa.Array:
    """The cells without padding, and null where they are missing."""
    cells = pc.utf8_trim(cells, _SPACES)
    if not pc.all(pc.string_is_ascii(cells)).as_py() and matches(cells, "[０-９]").any():
        for wide, narrow in NARROW.items():
            cells = pc.replace_substring(cells, chr(wide), chr(narrow))
    if matches(cells, "^[='\"]").any():
        cells = pc.replace_substring_regex(cells, _WRAPPED, r"\1\2\3")
    spellings = pa.array([*MISSING, *(word.strip().lower() for word in further_missing)])
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), spellings), None, cells)


def symbols(cells: pa.Array) -> list[str]:
    """The currency or percent sign of each cell that has one."""
    signed = cells.filter(matches(cells, _SYMBOL))
    return pc.extract_regex(signed, f"(?P<symbol>{_SYMBOL})").field(0).to_pylist()


def plain(cells: pa.Array) -> pa.Array:
    """The cells with ASCII signs and spaces, and without currency or percent signs."""
    unusual = matches(cells, r"[^-+0-9.,eE]|-$")
    if not unusual.any():
        return cells
    some = cells.filter(unusual)
    for old, new in _REWRITES:
        some = pc.replace_substring_regex(some, old, new)
    return pc.replace_with_mask(cells, pa.array(unusual), some)


def fits(plain_cells: pa.Array, decimal: str) -> np.ndarray:
    return matches(plain_cells, _GRAMMARS[decimal])


def parse(cells: pa.Array, decimal: str, symbol: str) -> np.ndarray:
    """The values of trimmed cells, and NaN for those that are no numbers."""
    digits = plain(cells)
    valid = fits(digits, decimal)
    if digits is not cells:
        valid &= ~matches(cells, f"[{_SYMBOLS.replace(symbol, '')}]")
    if symbol == "%":
        # Beside 12%, a bare 0.5 could be half a percent or fifty.
        valid &= matches(cells, "%|^0$")
    digits = pc.if_else(pa.array(valid), digits, None)
    if matches(digits, _GROUP_MARKS[decimal]).any():
        digits = pc.replace_substring_regex(digits, _GROUP_MARKS[decimal], "")
    if decimal == ",":
        digits = pc.replace_substring(digits, ",", ".")
    return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)


def exactly(values: np.ndarray, cells: pa.Array) -> np.ndarray:
    """The values of some cells, or else their integers, if floats are too short for those."""
    if not integers.may_be_rounded(values) or matches(cells, "[^-+0-9]").any():
        return values
    with suppress(pa.ArrowInvalid):
        return integers.with_gaps(
            cells.fill_null("0").cast(pa.int64()).to_numpy(), np.isnan(values)
        )
    return np.array([cell and int(cell) for cell in cells.to_pylist()], object)
