"""Values given for all axes, in the order of the axes, or by name."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from fsu_dask.command import values
from fsu_dask.errors import InputError
from fsu_dask.readers.names import find_column


def _flat(table: dict[str, Any]) -> dict[str, Any]:
    """Without quotes, TOML reads the key `time.hour` as a table within a table."""
    flat: dict[str, Any] = {}
    for name, entry in table.items():
        is_table = isinstance(entry, dict) and entry
        flat |= (
            {f"{name}.{k}": own for k, own in _flat(entry).items()} if is_table else {name: entry}
        )
    return flat


@dataclass(frozen=True)
class PerAxis:
    """What was written, before the axes are known. A named value beats an unnamed one."""

    convert: values.Converter
    unnamed: Any = None
    named: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_flags(cls, convert: values.Converter, texts: Sequence[str]) -> "PerAxis":
        unnamed, named = [], {}
        for text in texts:
            parts = text.split(",")
            for entry in parts if all("=" in part for part in parts) else [text]:
                name, equals, value = entry.rpartition("=")
                if equals:
                    named[name] = convert(value)
                else:
                    unnamed.append(value)
        if not unnamed:
            return cls(convert, None, named)
        return cls(convert, unnamed[0] if len(unnamed) == 1 else unnamed, named)._checked()

    @classmethod
    def from_config(cls, convert: values.Converter, value: Any) -> "PerAxis":
        if isinstance(value, dict):
            return cls(
                convert, None, {name: convert(entry) for name, entry in _flat(value).items()}
            )
        if isinstance(value, str):
            return cls.from_flags(convert, [value])
        return cls(convert, value)._checked()

    def _checked(self) -> "PerAxis":
        """Refuse what fits no number of axes now, before any file is read."""
        try:
            self.convert(self.unnamed)
        except values.Expected:
            for item in values.as_items(self.unnamed) or [self.unnamed]:
                self.convert(item)
        return self

    def overridden_by(self, later: "PerAxis") -> "PerAxis":
        if later.unnamed is not None:
            return later
        return PerAxis(self.convert, self.unnamed, self.named | later.named)

    def without(self, names: Sequence[str]) -> "PerAxis":
        kept = {name: value for name, value in self.named.items() if name not in names}
        return PerAxis(self.convert, self.unnamed, kept)

    def resolve(self, setting: str, axes: Sequence[str]) -> Any:
        """The keyword's value for the public functions, given the names of the grid's axes."""
        entries = self._unnamed_entries(setting, axes)
        if not self.named and all(entry == entries[0] for entry in entries):
            shared = entries[0] if entries else None
            if not isinstance(shared, list | tuple):
                return shared
        by_axis = dict(zip(axes, entries, strict=False))
        for name, value in self.named.items():
            by_axis[axes[find_column(name, axes, setting)]] = value
        return by_axis

    def _unnamed_entries(self, setting: str, axes: Sequence[str]) -> list[Any]:
        if self.unnamed is None:
            return []
        items = values.as_items(self.unnamed)
        if items is None:
            return [self.convert(self.unnamed)] * len(axes)
        # [0, 24] is one pair of bounds, and with a single axis a list is that axis's entry.
        if self.convert is values.interval or len(items) != len(axes) == 1:
            try:
                return [self.convert(self.unnamed)] * len(axes)
            except values.Expected:
                pass
        if len(items) != len(axes):
            raise InputError(
                f"{setting} has {len(items)} values, but the axes are {', '.join(axes)}. "
                f"Give one value, one per axis, or name the axis as in {axes[0]}=VALUE."
            )
        try:
            return [self.convert(item) for item in items]
        except values.Expected as expected:
            raise InputError(f"{setting} takes, for each axis, {expected}.") from None
