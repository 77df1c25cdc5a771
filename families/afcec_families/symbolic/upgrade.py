"""Formulas in models that revision 1 saved.

It read ``e`` and names with superscripts as parameters, ignored the left side, counted a bounded
parameter as part of the shape, and gave every formula an intercept.
"""

import re
from typing import Any

import attrs
import numpy as np

from afcec import FittedFunction
from afcec_families.symbolic.analysis import Formula, linear_among
from afcec_families.symbolic.parser import FUNCTION_NAMES, NAME, NUMBER
from afcec_families.symbolic.tangents import constant_combination

_OLD_NAME = re.compile(rf"{NUMBER}|([^\W\d²³][^\W²³]*)")
_OLD_LEFT_SIDE = re.compile(r"\s*(\w+)\s*\([\w\s,]*\)\s*=(?!=)")


def upgraded_options(options: dict[str, Any]) -> dict[str, Any]:
    """Options under which the text reads as it did. Listing a name in the bounds keeps it a name."""
    text = options["expr"]
    if (left := _OLD_LEFT_SIDE.match(text)) and left[1] in FUNCTION_NAMES:
        text = text[left.end() :].strip()
    right = text.rpartition("=")[2]
    old_names = filter(None, _OLD_NAME.findall(right))
    names = {name for name in old_names if name == "e" or not re.fullmatch(NAME, name)}
    kept = dict.fromkeys(names - set(options["variables"] or ()), (None, None))
    return options | {"expr": text, "bounds": kept | dict(options["bounds"])}


def upgraded_function(
    function: FittedFunction, formula: Formula, bounds: dict[str, tuple[float, float]]
) -> FittedFunction:
    """The same curve, with its coefficients in today's order and its constant where the formula has one."""
    bounded = {name for name, limits in bounds.items() if np.isfinite(limits).any()}
    was_linear = linear_among(formula.expression, (p for p in formula.parameters if p.name not in bounded))
    old_order = [*(p for p in formula.parameters if p not in was_linear), *was_linear]
    values = dict(zip(old_order, function.coefficients, strict=True))
    shape, linear = (np.array([values[p] for p in group]) for group in (formula.shape, formula.linear))

    # The intercept of a linear family stands in for an offset that is a number.
    intercept = float(function.intercept)
    offset = float(formula.parts[0]) if formula.parts[0].is_number else 0
    intercept -= offset * (was_linear == formula.parameters)
    intercept += offset * (not formula.shape and function.family.has_intercept)
    if not function.family.has_intercept:
        combination = constant_combination(formula, shape, len(formula.variables))
        if combination is not None:
            folded = linear + intercept * combination
            low, high = function.family.coefficient_bounds() or (-np.inf, np.inf)
            if (folded.clip(low, high) == folded).all():
                linear, intercept = folded, 0.0
    return attrs.evolve(function, coefficients=[*shape, *linear], intercept=intercept)
