"""Read a formula. The text is never evaluated: only what this grammar lists can be built.

either     = both {"|" both}
both       = comparison {"&" comparison}
comparison = sum {("<" | "<=" | ">" | ">=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("**" | "^") signed]
atom       = number | name | "`" any name "`" | function "(" either {"," either} ")" | "(" either ")"

A whole formula is a sum. Equations are sum ["=" sum] {";" sum ["=" sum]}. Either may have steps before it,
name "=" sum ";", whose text takes the place of their names.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sympy

from afcec_families.symbolic import numeric

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ"
_FRACTIONS = "½⅓⅔¼¾"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WORD = rf"[^\W\d{_RAISED}{_FRACTIONS}][^\W{_RAISED}{_FRACTIONS}]*"
NAME = rf"{_WORD}(?:\.[^\W_{_RAISED}{_FRACTIONS}][^\W{_RAISED}{_FRACTIONS}]*)*"  # R's have dots.
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}
MAX_LENGTH = 1000
MAX_DEPTH = 12
MAX_EXPONENT = 100
MAX_NUMBER = 1e100

_LEFT_SIDE = re.compile(r"\s*([\w.]+|`[^`]+`)\s*(\([\w\s,]*\))?\s*=(?!=)")
_NO_ATTRIBUTES = "attribute access is not allowed. Write sin(x), not np.sin(x)."

_FUNCTIONS = {function.__name__.lower(): function for function in numeric.UFUNCS}
_FUNCTIONS |= {f"arc{name[1:]}": f for name, f in _FUNCTIONS.items() if name[1:] in _FUNCTIONS}
_FUNCTIONS |= {"ln": sympy.log, "Abs": sympy.Abs}
FUNCTION_NAMES = {*_FUNCTIONS, "sqrt", "log2", "log10"}
# These are functions only before a bracket, since max and min are common names for parameters.
_SELECTORS = {"max", "min", "where", "piecewise", "heaviside", "atan2", "arctan2", "hypot", "mod"}
_EXAMPLES = {"where": "x < x0, a, b", "heaviside": "x - x0", "max": "0, x - x0", "min": "0, x - x0"}


class Token(NamedTuple):
    """A piece of the text, and where it starts."""

    kind: str  # "number", "name", "quoted" (a name in backticks), "sign" or "end"
    text: str
    position: int


def tokenise(text: str, start: int = 0, declared: Collection[str] = ()) -> Iterator[Token]:
    """The tokens from `start` on. A `declared` name stays whole, even if it holds a superscript."""
    whole = "".join(
        rf"{name}(?![^\W²³]|\.\w)|" for name in sorted(declared) if re.fullmatch(r"[^\W\d]\w*", name)
    )
    pattern = (
        rf"(?P<number>{NUMBER})|(?P<name>{whole}{NAME})|(?P<raised>[{_RAISED}]+)|(?P<fraction>[{_FRACTIONS}])"
        r"|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|<=|>=|\S)"
    )
    for match in re.compile(pattern).finditer(text, start):
        if match.lastgroup in ("raised", "fraction"):
            plain = unicodedata.normalize("NFKC", match[0]).replace("⁄", "/")
            plain = plain if plain.isdigit() else f"({plain})"
            for token in tokenise("**" * (match.lastgroup == "raised") + plain):
                yield token._replace(position=match.start())
        elif match.lastgroup == "quoted":
            yield Token("quoted", match["quoted"], match.start())
        else:
            yield Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())


class Parsed(NamedTuple):
    """A formula as it was read."""

    expression: sympy.Expr
    left: str | None  # the name on the left of "=", if there is one
    remarks: list[str]  # remarks on what could have been meant in two ways


def statements(text: str, is_step: Callable[[str], bool]) -> Iterator[tuple[str | None, str, bool]]:
    """Each statement's name if it has one, its text with earlier steps written out, and if it is a step."""
    parts = re.split(r";(?=(?:[^`]*`[^`]*`)*[^`]*$)", text[: MAX_LENGTH + 1].rstrip().removesuffix(";"))
    steps: dict[str, str] = {}
    for number, part in enumerate(parts, 1):
        left = _LEFT_SIDE.match(part)
        name = left[1].strip("`") if left and not left[2] and left[1] not in steps else None
        start = left.end() if left and name else 0
        uses = [token for token in tokenise(part, start) if token.kind == "name" and token.text in steps]
        for _, word, position in reversed(uses):
            part = f"{part[:position]}({steps[word]}){part[position + len(word) :]}"
        part = part[: MAX_LENGTH + 1]  # Steps could double it again and again. The parser refuses this much.
        is_used = any(token.text == name for token in tokenise(";".join(parts[number:])))
        if name and is_used and is_step(name):
            steps[name] = part[start:].strip()
        yield name, part, name in steps


def without_steps(text: str, declared: Collection[str] = ()) -> str:
    """With each named step written out. The name of a coordinate, or a `declared` one, starts no step."""
    own = statements(text, lambda name: name not in declared and not re.fullmatch(r"[xyz]|x\d+", name))
    return ";".join(part for _, part, is_step in own if not is_step) if len(text) <= MAX_LENGTH else text


def parse(text: str, declared: Collection[str] = ()) -> Parsed:
    """Read a formula. The `declared` names are symbols, whatever else they might have meant."""
    text = without_steps(text, declared)
    left = _LEFT_SIDE.match(text)
    parser = _Parser(text, left.end() if left else 0, declared)
    if left and left[2] and left[1] in FUNCTION_NAMES:
        problem = f"the left side must be a column. Solve for it, or give {left[1]}{left[2]} as the column."
        parser.fail(Token("name", left[1], left.start(1)), problem)
    return Parsed(parser.whole(), left[1].strip("`") if left else None, parser.remarks)


def parse_equations(text: str, declared: Collection[str] = ()) -> tuple[list[sympy.Expr], list[str]]:
    """Read equations as what must be zero, with any remarks about them."""
    parser = _Parser(without_steps(text, declared), 0, declared)
    differences = parser.listed(parser.equation, ";")
    if parser.tokens[-1].kind != "end":
        parser.unexpected("an operator or ';'")
    return differences, parser.remarks


class _Parser:
    def __init__(self, text: str, start: int, declared: Collection[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(
                f"The expression goes past the limit of {MAX_LENGTH} characters, "
                f"at position {MAX_LENGTH + 1}."
            )
        self.text, self.depth, self.declared = text, 0, declared
        found = [*tokenise(text, start, declared), Token("end", "", len(text))]
        self.has_lone_e = any(token.text == "e" and after.text != "**" for token, after in pairwise(found))
        self.tokens = found[::-1]
        self.remarks: list[str] = []

    def fail(self, token: Token, problem: str) -> NoReturn:
        shown = "".join(character if character.isprintable() else " " for character in self.text)
        start = max(token.position - 60, 0)
        pointer = " " * (token.position - start) + "^"
        raise ValueError(
            f"Cannot read the expression at position {token.position + 1}: {problem}\n"
            f"  {shown[start : start + 100]}\n  {pointer}"
        )

    def take(self, *texts: str) -> Token | None:
        token = self.tokens[-1]
        return self.tokens.pop() if token.text in texts and token.kind != "quoted" else None

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[-1]
        if token.kind == "end":
            self.fail(token, f"it ends where {wanted} should come.")
        if token.text == ".":
            self.fail(token, _NO_ATTRIBUTES)
        if token.kind != "sign" or token.text == "(":
            self.fail(token, "an operator is missing. Write a product with *.")
        self.fail(token, f"found {token.text!r} where {wanted} should come.")

    def whole(self) -> sympy.Expr:
        result = self.sum()
        return result if self.tokens[-1].kind == "end" else self.unexpected("an operator")

    def equation(self) -> sympy.Expr:
        first, left = self.tokens[-1], self.sum()
        if not self.take("="):
            return left
        self.take("=")
        return self.checked(first, left - self.sum())

    def sum(self) -> sympy.Expr:
        first, terms = self.tokens[-1], [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign.text == "+" else -self.product())
        return self.checked(first, sympy.Add(*terms))

    def product(self) -> sympy.Expr:
        first, factors = self.tokens[-1], [self.signed()]
        while sign := self.take("*", "/"):
            factor = self.signed()
            factors.append(factor if sign.text == "*" else self.power(sign, factor, sympy.S(-1)))
        return self.checked(first, sympy.Mul(*factors))

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(self.tokens[-1], f"it is nested past the limit of {MAX_DEPTH} levels.")
        if sign := self.take("+", "-"):
            result = self.signed() if sign.text == "+" else -self.signed()
        else:
            first, result = self.tokens[-1], self.atom()
            if sign := self.take("**"):
                exponent = self.signed()
                if first[:2] == ("name", "e") and self.is_euler(exponent):
                    result = self.call(first._replace(text="exp"), exponent)
                else:
                    result = self.power(sign, result, exponent)
        self.depth -= 1
        return result

    def is_euler(self, exponent: sympy.Expr) -> bool:
        """Whether the e of e^exponent is Euler's number. In ``(1 - e^2)/(1 + e*cos(x))`` it is not."""
        if "e" in self.declared or (self.has_lone_e and exponent.is_number):
            return False
        if self.has_lone_e and not self.remarks:
            self.remarks.append(
                "e is Euler's number as the base of a power, and a parameter elsewhere. Rename it."
            )
        return True

    def atom(self) -> sympy.Expr:
        if self.take("("):
            return self.closed(self.either())
        if self.tokens[-1].kind == "quoted":
            return sympy.Symbol(self.tokens.pop().text)
        if self.tokens[-1].kind not in ("number", "name"):
            self.unexpected("a number, a name or '('")
        token = self.tokens.pop()
        if token.kind == "number":
            return self.constant(token, lambda: float(token.text))
        if self.take("("):
            if "." in token.text:
                self.fail(token._replace(position=token.position + token.text.index(".")), _NO_ATTRIBUTES)
            if token.text.lower() in _SELECTORS:
                return self.closed(self.selection(token))
            if token.text not in FUNCTION_NAMES:
                known = sorted(FUNCTION_NAMES | _SELECTORS)
                nearest = ", ".join(difflib.get_close_matches(token.text.lower(), known) or known)
                self.fail(token, f"unknown function {token.text!r}. Add * for a product, or use: {nearest}.")
            return self.call(token, self.closed(self.sum()))
        if token.text in FUNCTION_NAMES:
            self.fail(token, f"{token.text} is a function. Write {token.text}(x).")
        return sympy.pi if token.text == "pi" else sympy.Symbol(token.text)

    def closed(self, result: Any) -> Any:
        return result if self.take(")") else self.unexpected("')'")

    def listed(self, item: Callable[[], Any], separator: str = ",") -> list[Any]:
        items = [item()]
        while self.take(separator):
            items.append(item())
        return items

    def either(self) -> sympy.Expr:
        return self.joined(numeric.Either, "|", partial(self.joined, numeric.Both, "&", self.comparison))

    def joined(self, kind: Any, sign: str, item: Callable[[], sympy.Expr]) -> sympy.Expr:
        first, items = self.tokens[-1], self.listed(item, sign)
        return reduce(kind, [self.condition(first, item) for item in items]) if items[1:] else items[0]

    def comparison(self) -> sympy.Expr:
        value, tests = self.sum(), []
        while sign := self.take("<", "<=", ">", ">="):
            sides = value, (value := self.sum())
            kind = numeric.AtMost if "=" in sign.text else numeric.Below
            if sides[0].is_number and value.is_number:
                self.fail(sign, "this compares two numbers.")
            tests.append(kind(*sides) if "<" in sign.text else kind(*sides[::-1]))
        return reduce(numeric.Both, tests) if tests else value

    def condition(self, token: Token, node: sympy.Expr) -> sympy.Expr:
        if not isinstance(node, numeric.Condition):
            self.fail(token, "a condition, such as x < x0, should come here.")
        return node

    def selection(self, token: Token) -> sympy.Expr:
        """The arguments of a function that takes several, and what it makes of them."""
        name, first = token.text.lower(), self.tokens[-1]
        if name == "piecewise":
            *pieces, (value, test) = self.listed(self.piece)
            if any(test is None for _, test in pieces):
                self.fail(token, "only the last piece may have the condition True.")
            last = value if test is None else numeric.Where(test, value)
            return reduce(lambda rest, piece: numeric.Where(piece[1], piece[0], rest), pieces[::-1], last)
        arguments = self.listed(self.either)
        if name == "where" and len(arguments) == 3:
            return numeric.Where(self.condition(first, arguments[0]), *arguments[1:])
        if name == "heaviside" and len(arguments) == 1:
            return (1 + self.call(token._replace(text="sign"), arguments[0])) / 2
        if name == "hypot" and len(arguments) > 1:
            squares = [self.power(token, own, sympy.S(2)) for own in arguments]
            return self.power(token, sympy.Add(*squares), sympy.S.Half)
        if name in ("atan2", "arctan2", "mod") and len(arguments) == 2:
            return self.of_two(token, numeric.Remainder if name == "mod" else numeric.Bearing, *arguments)
        if name not in ("max", "min") or len(arguments) == 1:
            example = _EXAMPLES.get(name, "a, b")
            self.fail(token, f"the number of arguments is wrong. Write {token.text}({example}).")
        kind = numeric.Larger if name == "max" else numeric.Smaller
        return reduce(partial(self.of_two, token, kind), arguments)

    def piece(self) -> tuple[sympy.Expr, sympy.Expr | None]:
        if not self.take("("):
            self.unexpected("a piece, such as (a*x, x < x0),")
        value = self.sum()
        if not self.take(","):
            self.unexpected("',' and the piece's condition")
        test = None if self.take("True") else self.condition(self.tokens[-1], self.either())
        return value, self.closed(test)

    def of_two(self, token: Token, kind: Any, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
        if a.is_number and b.is_number:
            return self.constant(token, lambda: numeric.OWN_FUNCTIONS[kind](float(a), float(b)))
        return kind(a, b)

    def call(self, token: Token, argument: sympy.Expr) -> sympy.Expr:
        if token.text == "sqrt":
            return self.power(token, argument, sympy.S.Half)
        if token.text in ("log2", "log10"):
            return self.call(token._replace(text="log"), argument) / math.log(int(token.text[3:]))
        function = _FUNCTIONS[token.text]
        if argument.is_number:
            return self.constant(token, lambda: numeric.UFUNCS[function](float(argument)))
        if function is sympy.exp and argument.as_coeff_Add()[0].is_Float:
            return numeric.Exp(argument)
        return function(argument, evaluate=False)

    def power(self, token: Token, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        if exponent.is_number and abs(exponent) > MAX_EXPONENT:
            self.fail(token, f"the exponent is past the limit of {MAX_EXPONENT}.")
        if base.is_number and exponent.is_number and not (base.is_Rational and base and exponent == -1):
            return self.constant(token, lambda: np.float64(base) ** np.float64(exponent))
        return self.checked(token, base**exponent)

    def constant(self, token: Token, compute: Callable[[], Any]) -> sympy.Expr:
        """Constants are worked out in floats, since sympy's exact arithmetic has no bound on its time."""
        with np.errstate(all="ignore"):
            value = float(compute())
        if not abs(value) <= MAX_NUMBER:
            self.fail(token, f"this is not a real number within the limit of {MAX_NUMBER:g}.")
        return sympy.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else sympy.Float(value)

    def checked(self, token: Token, result: sympy.Expr) -> sympy.Expr:
        """Hold the limits on what sympy's own simplification made, such as (x**99)**99."""
        if result.has(sympy.I, sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
            self.fail(token, "this is not a real number.")
        if any(power.exp.is_Number and abs(power.exp) > MAX_EXPONENT for power in result.atoms(sympy.Pow)):
            self.fail(token, f"the exponent is past the limit of {MAX_EXPONENT}.")
        long = [n for n in result.atoms(sympy.Number) if n.is_Float or max(abs(n.p), n.q) >= 1e6]
        unchecked = [n for n in long if not n.is_Float or abs(n) > MAX_NUMBER]
        return result.xreplace({n: self.constant(token, n.evalf) for n in unchecked})
