"""The parameters of fitted curves, as rows of numbers and as text."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from afcec.density.regression import RegressionComponent

COLUMNS = "cluster", "parameter", "estimate", "std_error", "lower", "upper", "note"
_LEVEL = 0.95


def parameter_rows(curves: Sequence[RegressionComponent]) -> Iterator[dict[str, Any]]:
    """One row of `COLUMNS` for each parameter of each curve."""
    for label, curve in enumerate(curves):
        known = curve._uncertainty
        assert known is not None
        listed = zip(curve.parameters.items(), known.std_errors.tolist(), known.notes, strict=True)
        for (name, value), error, note in listed:
            reach = known.multiplier(_LEVEL) * error
            yield dict(
                zip(COLUMNS, (label, name, value, error, value - reach, value + reach, note), strict=True)
            )


def printed_rows(curves: Sequence[RegressionComponent]) -> list[dict[str, Any]]:
    """The same, with the digits that each error allows."""
    rows = list(parameter_rows(curves))
    return [
        {
            "cluster": row["cluster"],
            "parameter": row["parameter"],
            "estimate ± error": " ± ".join(_rounded(row["std_error"], row["estimate"], row["std_error"])),
            "95% interval": ""
            if row["note"]
            else " to ".join(_rounded(row["std_error"], row["lower"], row["upper"])),
            **({"note": row["note"]} if any(other["note"] for other in rows) else {}),
        }
        for row in rows
    ]


def _rounded(error: float, *values: float) -> list[str]:
    """Numbers to the second digit of an error, all with one power of ten if they need any."""
    if not 0 < error < math.inf:
        return [f"{value:.4g}" for value in values]
    last, first = (math.floor(math.log10(size)) for size in (error / 10, max(error, *map(abs, values))))
    last = max(last, first - 15)
    if -4 < first < 6:
        return [f"{round(value, -last):.{max(-last, 0)}f}" for value in values]
    return [f"{value / 10.0**first:.{first - last}f}e{first}" for value in values]
