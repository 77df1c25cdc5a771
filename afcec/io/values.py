"""Turning the cells of the columns in use into numbers, and selecting rows by conditions, never evaluated."""

import operator
import re
from collections import Counter
from collections.abc import Sequence
from datetime import date, time, timedelta
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from afcec._arrays import Array, Mask
from afcec._columns import DATE, DURATION, in_units, unit_of
from afcec.io import numbers
from afcec.io.block import Block
from afcec.io.columns import find_column
from afcec.io.options import ReadOptions, notify

# One cell may settle the decimal mark for this many that would then be a thousand times larger.
_AMBIGUOUS_PER_VOTE = 4
_VOTERS = 2000
_DAYS = "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y"
_DATE_FORMATS = ["ISO8601", *(day + hour for day in _DAYS for hour in ("", " %H:%M", " %H:%M:%S"))]
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_FORM = re.compile(r"(.+?)\s*(==|!=|<=|>=|=|<|>)\s*(.*)", re.DOTALL)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Converter:
    """Reads cells as numbers, with the decimal mark and the form of dates of the first that show them."""

    def __init__(self, options: ReadOptions) -> None:
        self.decimal, self._given_format = options.decimal, options.date_format
        self._drops_missing = options.drop_missing
        self.time_units: dict[str, str] = {}
        self._formats: dict[str, str] = {}

    def notice_times(self, block: Block, names: Sequence[str]) -> None:
        """Note which of the columns that the user named hold dates or durations."""
        for name in names:
            unit, values = unit_of(block.cells[name].dtype), block.numbers(name)
            if unit is None and np.isinf(values).sum() > np.isfinite(values).sum():
                unit = self._unit_of_cells(name, list(compress(block.values(name), np.isinf(values))))
            if unit:
                self.time_units[name] = unit

    def _unit_of_cells(self, name: str, cells: list[Any]) -> str | None:
        if isinstance(first := cells[0], date):
            return DATE
        if not isinstance(first, str):
            return DURATION if isinstance(first, time | timedelta) else None
        if (clock := _CLOCK.fullmatch(first.strip())) and not self._given_format:
            if clock[3] is None:
                notify(f"{clock[0]} in {name!r} is hours and minutes. If it is minutes, write 0:{clock[0]}.")
            return DURATION
        forms = [self._given_format] if self._given_format else _DATE_FORMATS
        readings = {form: _dates(cells, form) for form in forms if np.isfinite(_dates(cells[:1], form))}
        if not readings:
            return None
        best = max(readings, key=lambda form: np.isfinite(readings[form]).sum())
        for form, days in readings.items():
            is_rival = np.isfinite(days).sum() == np.isfinite(readings[best]).sum()
            if is_rival and not np.array_equal(days, readings[best], equal_nan=True):
                raise ValueError(
                    f"the dates of {name!r} could start with the day or the month. "
                    f"Pass --date-format '{best}' or --date-format '{form}'."
                )
        self._formats[name] = best
        return DATE

    def table(self, block: Block, names: Sequence[str]) -> Array:
        """Some columns as floats: NaN where there is no value, and infinity where that is not valid."""
        if self.decimal is None:
            self.decimal = self._mark(block, [name for name in names if name not in self.time_units])
        table = np.empty((len(block.cells), len(names)))
        for column, name in zip(table.T, names, strict=True):
            is_time = name in self.time_units
            column[:] = self._times(block, name) if is_time else block.numbers(name, self.decimal or ".")
            if self._drops_missing and len(rows := np.flatnonzero(np.isinf(column))):
                column[rows[list(map(numbers.is_placeholder, block.cells[name].iloc[rows]))]] = np.nan
        return table

    def _mark(self, block: Block, names: Sequence[str]) -> str | None:
        columns = {name: block.values(name) for name in names if block.cells[name].dtype.kind not in "iuf"}
        for most in _VOTERS, None:
            votes, ambiguous = Counter[str](), list[tuple[str, str]]()
            for name, cells in columns.items():
                own, either = numbers.evidence(cells[:most])
                votes, ambiguous = votes + own, ambiguous + [(name, cell) for cell in either]
            if votes:
                break
        # A lone point is a decimal point, except in a file whose semicolons hint at the other habit.
        mark = max(".,", key=votes.__getitem__) if votes or block.delimiter != ";" else None
        grouped = [(name, cell) for name, cell in ambiguous if mark is None or mark not in cell]
        if len(grouped) > _AMBIGUOUS_PER_VOTE * votes.total():
            name, cell = grouped[0]
            line = block.positions[columns[name].index(cell)]
            raise ValueError(
                f"{cell.strip()!r} on {block.unit} {line} could have a decimal mark or a thousands "
                "separator. Pass --decimal '.' or --decimal ',' to say which is the decimal mark."
            )
        return mark if votes or ambiguous else None

    def _times(self, block: Block, name: str) -> Array:
        if unit_of(block.cells[name].dtype):
            return in_units(block.cells[name])
        cells = block.values(name)
        if self.time_units[name] == DATE:
            values = _dates(cells, self._formats.get(name, "ISO8601"))
        else:
            values = np.array([_seconds(cell) for cell in cells])
        return np.where(np.isnan(values) & ~np.isnan(block.numbers(name)), np.inf, values)


def _dates(cells: list[Any], form: str) -> Array:
    texts = [c.strip() if isinstance(c, str) else c if isinstance(c, date) else None for c in cells]
    return in_units(pd.to_datetime(pd.Series(texts, dtype=object), format=form, errors="coerce", utc=True))


def _seconds(cell: Any) -> float:
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if not (found := _CLOCK.fullmatch(str(cell).strip())):
        return np.nan
    return 3600 * int(found[1]) + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))


class RowCondition(NamedTuple):
    """Such as ``classification=13,14`` or ``z>20``."""

    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str, names: Sequence[str]) -> Self:
        """From what the user wrote, and the file's columns."""
        if not isinstance(text, str) or not (found := _FORM.fullmatch(text.strip())):
            raise ValueError(f"--where must look like classification=14 or 'z>20'; got {text!r}.")
        return cls(find_column(found[1], names), found[2], found[3])

    @property
    def is_order(self) -> bool:
        """Whether it compares sizes, and does not list values."""
        return self.sign in _ORDERS

    def holds(self, block: Block, converter: Converter) -> Mask:
        """Which rows meet the condition."""
        if self.is_order:
            values = converter.table(block, [self.column])[:, 0]
            if (is_bad := np.isinf(values)).any():
                place = block.place(int(is_bad.argmax()), self.column)
                raise ValueError(f"{place} is not a number, for --where.")
            return _ORDERS[self.sign](values, self._limit(self.column in converter.time_units))  # type: ignore[no-any-return]
        column = block.cells[self.column]
        wanted = [] if numbers.is_censored(self.value) else [value.strip() for value in self.value.split(",")]
        is_listed = np.zeros(len(column), bool)
        if column.dtype.kind != "f":  # As text, so that long integers stay exact.
            texts = column.astype(str).str.strip().str.casefold()
            is_listed |= texts.isin([value.casefold() for value in (*wanted, self.value)]).to_numpy(bool)
        exact = [number for value in wanted if abs(number := numbers.value_of(value, ".")) < 2**53]
        if exact:
            kind = np.float32 if column.dtype.kind == "f" and column.dtype.itemsize == 4 else np.float64
            is_listed |= np.isin(block.numbers(self.column, converter.decimal), np.array(exact, kind))
        return ~is_listed if self.sign == "!=" else is_listed

    def _limit(self, is_time: bool) -> float:
        if np.isfinite(limit := numbers.value_of(self.value, ".")) and "," not in self.value:
            return limit
        if is_time and re.match(r"\d{4}-\d\d-\d\d", self.value):
            return float(in_units(np.array([self.value], "M8[us]"))[0])
        raise ValueError(
            f"--where needs a number, or a date such as 2024-01-31, after {self.sign}; got {self.value!r}."
        )
