"""Spotting formulas that can be read, but probably not as their author meant."""

import re
from functools import lru_cache

import sympy

from afcec import NonlinearFamily
from afcec_families.symbolic.analysis import Formula
from afcec_families.symbolic.parser import FUNCTION_NAMES
from afcec_families.symbolic.tangents import interchangeable

# What a lone factor is called: a letter with any digits, or a Greek letter's name.
_FACTOR = re.compile(r"[^\W\d_]\d*|\d*pi|alpha|beta|gamma|delta|kappa|lambda|mu|nu|omega|sigma|tau|theta")
# A variable's name of this length is no accident at the end of another.
_TELLING_LENGTH = 3


def misspellings(formula: Formula) -> list[str]:
    """A remark on each parameter that looks like a product or a call with its signs left out."""
    return [
        f"{parameter} is read as one constant. Did you mean {meant}?"
        for parameter in formula.parameters
        if parameter.name not in formula.declared and (meant := _meant(formula, parameter))
    ]


@lru_cache(maxsize=256)
def warnings_for(formula: Formula, family: NonlinearFamily) -> list[str]:
    """Everything that is suspect in a formula."""
    remarks = [*formula.remarks, *misspellings(formula)]
    if not remarks and (twins := [p.name for p in interchangeable(formula, family)]):
        remarks.append(
            f"no data can tell {' and '.join(twins)} apart, so their values will be arbitrary. "
            "Replace one by a number."
        )
    return [f"In {formula.text!r}, {remark}" for remark in remarks]


def _meant(formula: Formula, parameter: sympy.Symbol) -> str | None:
    name = parameter.name
    for function in sorted(FUNCTION_NAMES, key=len, reverse=True):
        argument = name.removeprefix(function)
        if argument != name and (inner := _as_product(formula, argument)):
            return f"{function}({inner})"
    if not _is_position_or_width(formula, parameter) and (product := _as_product(formula, name)):
        return product
    exponents = [power.exp for power in formula.expression.atoms(sympy.Pow) if power.base == parameter]
    is_exponential = any(exponent.has(*formula.variables) for exponent in exponents)
    if is_exponential and name.endswith("e") and _FACTOR.fullmatch(name[:-1]):
        return f"{name[:-1]}*e"
    return None


def _as_product(formula: Formula, text: str) -> str | None:
    """The text as a variable, or as a factor times a variable, if it can be read so."""
    for variable in (symbol.name for symbol in formula.variables):
        factor = text.removesuffix(variable)
        if not factor and text:
            return variable  # type: ignore[no-any-return]
        is_factor = (
            _FACTOR.fullmatch(factor)
            or factor.isdigit()
            or sympy.Symbol(factor) in formula.parameters
            or (len(variable) >= _TELLING_LENGTH and not factor.endswith("_"))
        )
        if factor != text and is_factor:
            return f"{factor}*{variable}"
    return None


def _is_position_or_width(formula: Formula, parameter: sympy.Symbol) -> bool:
    """Whether it stands as cx and dx do in ``(x - cx)/dx``, where such names are usual."""
    for node in sympy.preorder_traversal(formula.expression):
        if node.is_Add and any(term.as_coeff_Mul()[1] in formula.variables for term in node.args):
            usual = [term for term in node.args if term.as_coeff_Mul()[1] == parameter]
        elif node.is_Mul and node.has(*formula.variables):
            usual = [f for f in node.args if f.is_Pow and f.base == parameter and f.exp.is_negative]
        else:
            continue
        if usual:
            return True
    return False
