"""Read a formula. The text is never evaluated: only what this grammar lists can be built.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("**" | "^") signed]
atom    = number | name | function "(" sum ")" | "(" sum ")"
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sympy

from afcec_families.symbolic.numeric import UFUNCS

MAX_LENGTH = 1000
MAX_DEPTH = 12
MAX_EXPONENT = 100
MAX_NUMBER = 1e100

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d²³][^\W²³]*)|(?P<sign>\*\*|\S)"
)
_LEFT_SIDE = re.compile(r"\s*(\w+)\s*(\([\w\s,]*\))?\s*=(?!=)")
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi"}
_SUPERSCRIPTS = {"²": 2, "³": 3}

_FUNCTIONS = {function.__name__.lower(): function for function in UFUNCS if function is not sympy.DiracDelta}
_FUNCTIONS |= {f"arc{name[1:]}": f for name, f in _FUNCTIONS.items() if name[1:] in _FUNCTIONS}
_FUNCTIONS |= {"ln": sympy.log, "Abs": sympy.Abs}
_DERIVED = {"sqrt", "log2", "log10"}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str) -> tuple[sympy.Expr, str | None]:
    """The expression, and the name on the left of ``=`` if there is one."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The expression goes past the limit of {MAX_LENGTH} characters, at position {MAX_LENGTH + 1}."
        )
    left = _LEFT_SIDE.match(text)
    return _Parser(text, left.end() if left else 0).whole(), left[1] if left else None


class _Parser:
    def __init__(self, text: str, start: int) -> None:
        self.text, self.depth = text, 0
        found = [
            _Token(str(m.lastgroup), _SPELLINGS.get(m[0], m[0]), m.start())
            for m in _TOKEN.finditer(text, start)
        ]
        self.tokens = [_Token("end", "", len(text)), *reversed(found)]

    def fail(self, token: _Token, problem: str) -> NoReturn:
        shown = "".join(character if character.isprintable() else " " for character in self.text)
        start = max(token.position - 60, 0)
        pointer = " " * (token.position - start) + "^"
        raise ValueError(
            f"Cannot read the expression at position {token.position + 1}: {problem}\n"
            f"  {shown[start : start + 100]}\n  {pointer}"
        )

    def take(self, *texts: str) -> _Token | None:
        return self.tokens.pop() if self.tokens[-1].text in texts else None

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[-1]
        if token.kind == "end":
            self.fail(token, f"it ends where {wanted} should come.")
        if token.text == ".":
            self.fail(token, "attribute access is not allowed. Write sin(x), not np.sin(x).")
        if token.kind != "sign" or token.text == "(":
            self.fail(token, "an operator is missing. Write a product with *.")
        self.fail(token, f"found {token.text!r} where {wanted} should come.")

    def whole(self) -> sympy.Expr:
        result = self.sum()
        return result if self.tokens[-1].kind == "end" else self.unexpected("an operator")

    def sum(self) -> sympy.Expr:
        first, terms = self.tokens[-1], [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign.text == "+" else -self.product())
        return self.checked(first, sympy.Add(*terms))

    def product(self) -> sympy.Expr:
        first, factors = self.tokens[-1], [self.signed()]
        while sign := self.take("*", "/"):
            factors.append(
                self.signed() if sign.text == "*" else self.power(sign, self.signed(), sympy.S(-1))
            )
        return self.checked(first, sympy.Mul(*factors))

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(self.tokens[-1], f"it is nested past the limit of {MAX_DEPTH} levels.")
        if sign := self.take("+", "-"):
            result = self.signed() if sign.text == "+" else -self.signed()
        else:
            result = self.atom()
            if sign := self.take("**", *_SUPERSCRIPTS):
                exponent = self.signed() if sign.text == "**" else sympy.S(_SUPERSCRIPTS[sign.text])
                result = self.power(sign, result, exponent)
        self.depth -= 1
        return result

    def atom(self) -> sympy.Expr:
        if self.take("("):
            return self.bracketed()
        if self.tokens[-1].kind not in ("number", "name"):
            self.unexpected("a number, a name or '('")
        token = self.tokens.pop()
        if token.kind == "number":
            return self.constant(token, lambda: float(token.text))
        is_function = token.text in _FUNCTIONS or token.text in _DERIVED
        if self.take("("):
            if not is_function:
                known = sorted({*_FUNCTIONS, *_DERIVED})
                nearest = difflib.get_close_matches(token.text.lower(), known) or known
                self.fail(
                    token,
                    f"unknown function {token.text!r}. Add * for a product, or use: {', '.join(nearest)}.",
                )
            return self.call(token, self.bracketed())
        if is_function:
            self.fail(token, f"{token.text} is a function. Write {token.text}(x).")
        return sympy.pi if token.text == "pi" else sympy.Symbol(token.text)

    def bracketed(self) -> sympy.Expr:
        result = self.sum()
        return result if self.take(")") else self.unexpected("')'")

    def call(self, token: _Token, argument: sympy.Expr) -> sympy.Expr:
        if token.text == "sqrt":
            return self.power(token, argument, sympy.S.Half)
        if token.text in _DERIVED:
            return self.call(token._replace(text="log"), argument) / math.log(int(token.text[3:]))
        function = _FUNCTIONS[token.text]
        if argument.is_number:
            return self.constant(token, lambda: UFUNCS[function](float(argument)))
        return function(argument, evaluate=False)

    def power(self, token: _Token, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        if exponent.is_number and abs(exponent) > MAX_EXPONENT:
            self.fail(token, f"the exponent is past the limit of {MAX_EXPONENT}.")
        if base.is_number and exponent.is_number and not (base.is_Rational and base and exponent == -1):
            return self.constant(token, lambda: np.float64(base) ** np.float64(exponent))
        return self.checked(token, base**exponent)

    def constant(self, token: _Token, compute: Callable[[], Any]) -> sympy.Expr:
        """Constants are worked out in floats, since sympy's exact arithmetic has no bound on its time."""
        with np.errstate(all="ignore"):
            value = float(compute())
        if not abs(value) <= MAX_NUMBER:
            self.fail(token, f"this is not a real number within the limit of {MAX_NUMBER:g}.")
        return sympy.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else sympy.Float(value)

    def checked(self, token: _Token, result: sympy.Expr) -> sympy.Expr:
        """Hold the limits on what sympy's own simplification made, such as (x**99)**99."""
        if result.has(sympy.I, sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
            self.fail(token, "this is not a real number.")
        if any(power.exp.is_Number and abs(power.exp) > MAX_EXPONENT for power in result.atoms(sympy.Pow)):
            self.fail(token, f"the exponent is past the limit of {MAX_EXPONENT}.")
        long = [n for n in result.atoms(sympy.Number) if n.is_Float or max(abs(n.p), n.q) >= 1e6]
        return result.xreplace(
            {n: self.constant(token, n.evalf) for n in long if not n.is_Float or abs(n) > MAX_NUMBER}
        )
