"""The options that the families of typed formulas share."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import sympy

from afcec_families.symbolic.parser import FUNCTION_NAMES, NAME, tokenise

Values = tuple[tuple[str, float], ...]
Bounds = tuple[tuple[str, tuple[float, float]], ...]

_RESERVED = {"e", "pi", "π", *FUNCTION_NAMES}


def as_text(expr: Any) -> str:
    """A sympy expression goes through the same parser as text, and so meets the same limits."""
    if isinstance(expr, sympy.Equality):
        return f"{as_text(expr.lhs)} = {as_text(expr.rhs)}"
    if isinstance(expr, sympy.Expr):
        if expr.has(sympy.I, sympy.oo, -sympy.oo, sympy.zoo, sympy.nan):
            raise ValueError(f"The expression {expr} is not real and finite.")
        # In text these would be read as parameters.
        constants = expr.atoms(sympy.NumberSymbol) - {sympy.pi}
        # And these as constants, as functions, or not at all.
        special = [s for s in expr.free_symbols if s.name in _RESERVED or not re.fullmatch(NAME, s.name)]
        quoted = {symbol: sympy.Symbol(f"`{symbol.name}`") for symbol in special}
        return str(expr.xreplace({constant: constant.evalf(17) for constant in constants} | quoted))
    if not isinstance(expr, str):
        raise ValueError(f"expr must be text such as 'a*x**2 + b', or a sympy expression; got {expr!r}.")
    return expr


def as_statements(expr: Any) -> str:
    """From one, or from a list of them."""
    return "; ".join(map(as_text, expr)) if isinstance(expr, list | tuple) else as_text(expr)


def as_names(variables: str | Sequence[Any] | None) -> tuple[str, ...] | None:
    """From a sequence, or from text with commas or spaces."""
    if variables is None:
        return None
    names = variables.replace(",", " ").split() if isinstance(variables, str) else list(map(str, variables))
    if len(set(names)) < len(names):
        raise ValueError(f"variables must be different names; got {variables!r}.")
    return tuple(names)


def as_initial(initial: Any, option: str = "initial") -> Values:
    """Values by name as sorted pairs, which can be hashed."""
    try:
        return tuple(sorted((str(name), float(value)) for name, value in dict(initial or {}).items()))
    except (TypeError, ValueError):
        raise ValueError(f"{option} must map names to numbers, as {{'w': 3}}; got {initial!r}.") from None


def as_fixed(fixed: Any) -> Values:
    """The same for fixed values."""
    return as_initial(fixed, "fixed")


def with_fixed(family: Any) -> tuple[str, frozenset[str]]:
    """A family's text with its fixed values put in, and the names that the user has listed anywhere."""
    declared = frozenset({*(family.variables or ()), *dict(family.initial), *dict(family.bounds)})
    if not family.fixed:
        return family.expr, declared
    written = {token.text for token in tokenise(family.expr, 0, declared | {*dict(family.fixed)})}
    for name, value in family.fixed:
        if name not in written or name in (family.variables or ("x", "y")) or not math.isfinite(value):
            raise ValueError(
                f"fixed must give a finite number for a parameter of {family.expr!r}; got {name!r}."
            )
        if name in declared:
            raise ValueError(f"{name!r} is fixed, so it can have no initial value and no bounds.")
    return filled(family.expr, {name: repr(value) for name, value in family.fixed}, declared), declared


def filled(expr: str, values: Mapping[str, str], declared: Collection[str] = ()) -> str:
    """A formula as it was typed, with some names replaced, and with even spaces."""
    tokens, text = list(tokenise(expr, 0, {*values, *declared})), ""
    for (kind, word, _), following in zip(tokens, [*(token.text for token in tokens[1:]), ""], strict=True):
        is_replaced = word in values and following != "("
        value = values[word] if is_replaced else f"`{word}`" if kind == "quoted" else word
        if is_replaced and value.startswith("-"):
            if following != "**" and text.endswith((" + ", " - ")):
                text, value = text[:-2] + ("- " if text[-2] == "+" else "+ "), value[1:]
            elif following != "**" and text.endswith("-"):
                text, value = text[:-1], value[1:]
            elif following == "**" or text.endswith(("*", "/", "^", "-", "+")):
                value = f"({value})"
        is_binary = word in ("+", "-", "=", "<", ">", "<=", ">=", "&", "|") and text[-1:] not in " (*/^"
        spelled = {"**": "**" if "**" in expr else "^", ";": "; ", ",": ", ", "=": ""}
        text += f" {word} " if is_binary and kind == "sign" else spelled.get(word, value)
    return text.removesuffix("; ")


def as_bounds(bounds: Any) -> Bounds:
    """Bounds as sorted pairs, with infinity for an open side."""
    try:
        pairs = {
            str(name): (float(-math.inf if low is None else low), float(math.inf if high is None else high))
            for name, (low, high) in dict(bounds or {}).items()
        }
        if not all(low < high for low, high in pairs.values()):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must map names to (low, high) with low < high, as {{'w': (0, None)}}; got {bounds!r}."
        ) from None
    return tuple(sorted(pairs.items()))


def check_limits(family: Any, known: Sequence[str]) -> None:
    """Refuse starting values and bounds that do not suit a family's parameters, or each other."""
    for name, _ in (*family.initial, *family.bounds):
        if name not in known:
            raise ValueError(f"{name!r} is not a parameter of {family.expr!r}. It has: {', '.join(known)}.")
    for name, value in family.initial:
        low, high = dict(family.bounds).get(name, (-math.inf, math.inf))
        if not (math.isfinite(value) and low <= value <= high):
            raise ValueError(
                f"The initial value of {name!r} must be finite and within its bounds; got {value}."
            )


def refuse_dots(expr: str, parameters: Sequence[str]) -> None:
    """Only a column's name may hold a dot, as Sepal.Width does."""
    for name in (name for name in parameters if "." in name):
        raise ValueError(
            f"Cannot read {expr!r} at position {expr.find(name) + name.index('.') + 1}: {name} is no column, "
            "and attribute access is not allowed. Write a product with *."
        )


def shown(family: Any) -> list[str]:
    """The arguments of a family's repr."""
    given = {"variables": family.variables, "initial": dict(family.initial), "bounds": dict(family.bounds)}
    given["fixed"] = dict(family.fixed)
    return [repr(family.expr), *(f"{name}={value!r}" for name, value in given.items() if value)]
