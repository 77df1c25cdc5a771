"""Conditions that select a file's rows. They are parsed, and never evaluated as code."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afcec._arrays import Mask
from afcec._times import in_units
from afcec.io import numbers
from afcec.io.block import Block
from afcec.io.columns import find_column
from afcec.io.values import Converter

_FORM = re.compile(r"(.+?)\s*(==|!=|<=|>=|=|<|>)\s*(.*)", re.DOTALL)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    """Such as ``classification=13,14`` or ``z>20``."""

    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str, names: Sequence[str]) -> Condition:
        """From what the user wrote, and the file's columns."""
        if not isinstance(text, str) or not (found := _FORM.fullmatch(text.strip())):
            raise ValueError(f"--where must look like classification=14 or 'z>20'; got {text!r}.")
        return cls(find_column(found[1], names), found[2], found[3])

    @property
    def is_order(self) -> bool:
        """Whether it compares sizes, and does not list values."""
        return self.sign in _ORDERS

    def holds(self, block: Block, converter: Converter) -> Mask:
        """For each row."""
        if self.is_order:
            values = converter.table(block, [self.column])[:, 0]
            if (is_bad := np.isinf(values)).any():
                raise ValueError(
                    f"{block.place(int(is_bad.argmax()), self.column)} is not a number, for --where."
                )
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
