"""Markdown tables, and the marked sections of docs/ that they replace."""

import math
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs" / "images"
GIB = 2**30
NO_FIGURE = "–"


def get(figures: dict[str, Any], key: str = "seconds") -> float:
    """A job's figure, or NaN, which passes through arithmetic and prints as a dash."""
    return figures.get(key, math.nan)


def _three_digits(value: float, unit: str) -> str:
    if math.isnan(value):
        return NO_FIGURE
    return f"{float(f'{value:.3g}'):,.0f}{unit}" if value >= 100 else f"{value:.3g}{unit}"


def seconds(value: float) -> str:
    return _three_digits(1000 * value, " ms") if value < 0.1 else _three_digits(value, " s")


def duration(figures: dict[str, Any]) -> str:
    """A job's time, or the reason why it has none."""
    return figures.get("absent") or seconds(figures["seconds"])


def memory(n_bytes: float) -> str:
    if n_bytes < GIB:
        return _three_digits(n_bytes / 2**20, " MiB")
    return _three_digits(n_bytes / GIB, " GiB")


def times(ratio: float) -> str:
    return _three_digits(ratio, "×")


def error(value: float) -> str:
    return NO_FIGURE if math.isnan(value) else f"{value:.1e}"


def at_least(value: float, target: float, shown: str) -> str:
    """The target as `shown`, with whether `value` reaches it."""
    if math.isnan(value):
        return shown
    return f"{shown}: {'met' if value >= target else '**missed**'}"


def at_most(value: float, target: float, shown: str) -> str:
    return at_least(-value, -target, shown)


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "Numba", "Dask"))
    return (
        f"Measured on {model[1] if model else platform.machine()}, {psutil.cpu_count()} cores, "
        f"{memory(psutil.virtual_memory().total)}; Python {platform.python_version()}, {packages}."
    )


def rewrite_section(page: str, name: str, text: str) -> None:
    path = ROOT / "docs" / page
    start, end = f"<!-- {name}:start -->", f"<!-- {name}:end -->"
    before, opened, rest = path.read_text(encoding="utf-8").partition(start)
    _, closed, after = rest.partition(end)
    if not (opened and closed):
        raise SystemExit(f"{path} needs the lines {start} and {end}.")
    path.write_text(f"{before}{start}\n{text}\n{end}{after}", encoding="utf-8")
