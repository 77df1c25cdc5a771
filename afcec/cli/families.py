"""Choosing families on the command line, ``afcec families`` and ``afcec new-family``."""

import inspect
import json
import keyword
import re
from collections import Counter
from collections.abc import Sequence
from enum import StrEnum
from importlib import resources
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Annotated, Any

import typer

from afcec.cli.options import option
from afcec.cli.outputs import notice

if TYPE_CHECKING:
    from afcec.family import Family

_FAMILY = "A name from `afcec families`. Repeat it to let each cluster choose."
_EXPR = "A formula such as 'a*sin(w*x + p)', or an equation such as 'x^2 + y^2 = r^2'."
_OPTION = "An option for each family that takes it, such as degree=4."
FamilyOption = Annotated[list[str] | None, option(_FAMILY, "NAME", "--family", "-f")]
ExprOption = Annotated[list[str] | None, option(_EXPR, "FORMULA", "--expr")]
OptionOption = Annotated[list[str] | None, option(_OPTION, "NAME=VALUE", "--option")]


class Kind(StrEnum):
    """The kinds of family, each with its templates."""

    function = "function"
    distance = "distance"
    parametric = "parametric"
    manifold = "manifold"


def build_families(
    names: list[str] | None,
    formulas: list[str] | None,
    settings: list[str] | None,
    columns: Sequence[str] = (),
    limits: dict[str, Any] | None = None,
) -> "list[Family]":
    """The families that --family, --expr and --option describe."""
    from afcec import registry

    listed = [name.strip() for text in names or [] for name in text.split(",")]
    # A family that takes a formula is listed only to say which kind the formulas are.
    typed = [name for name in listed if formulas and "expr" in registry.find(name).options]
    wanted: list[tuple[str, dict[str, Any]]] = [(name, {}) for name in listed if name not in typed]
    for formula in formulas or []:
        usual = registry.grammar().family_name(formula, columns, limits or {})
        wanted.append((min(typed or [usual]), {"expr": formula}))
    entries = [(registry.find(name), options) for name, options in wanted or [("quadratic", {})]]
    for key, value in *map(_setting, settings or []), *(limits or {}).items():
        # If no family lists the option, each gets it anyway: it may take any, or else will say what it takes.
        for _, options in [pair for pair in entries if key in pair[0].options] or entries:
            options[key] = value
    return [entry.build(**options) for entry, options in entries]


def is_equation(formula: str, columns: Sequence[str]) -> bool:
    """Whether a formula describes a shape, and not a function."""
    from afcec import registry

    return bool(registry.grammar().is_equation(formula, columns))


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError(f"Write an option as NAME=VALUE, such as --option degree=4; got {text!r}.")
    try:
        parsed = json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except (ValueError, RecursionError):
        parsed = value
    return key.replace("-", "_"), parsed


def families() -> None:
    """List the installed families, with their options and where they come from.

    \b
    Example, with an option from this list:
      afcec fit points.csv --family spline --option n_knots=6
    """
    from afcec import registry

    entries = registry.entries()
    uses = Counter(entry.name for entry in entries)
    for entry in entries:
        print(f"{entry.full_name if uses[entry.name] > 1 else entry.name}  (from {entry.origin})")
        if uses[entry.name] > 1:
            print("    Several distributions offer this name, so ask for it in full.")
        try:
            summary, options = (inspect.getdoc(entry.factory()) or "").partition("\n")[0], entry.options
        except ImportError as error:
            print(f"    {error}")
            continue
        shown = [
            f"{n} (required)" if o.default is o.empty else f"{n}={o.default!r}" for n, o in options.items()
        ]
        print(f"    {summary}" + (f"\n    Options: {', '.join(shown)}" if shown else ""))


def new_family(
    name: Annotated[str, typer.Argument(help="What users will call the family, such as damped_wave.")],
    directory: Annotated[Path | None, typer.Option(help="The new folder.  [default: afcec-NAME]")] = None,
    kind: Annotated[
        Kind, typer.Option(help="A graph, a shape by its distance, a curve in t, or any density.")
    ] = Kind.function,
    manifold: Annotated[bool, typer.Option("--manifold", help="Short for --kind manifold.")] = False,
) -> None:
    """Write a plugin project with a working family and its tests.

    \b
    Example:
      afcec new-family ripple
      pip install -e "./afcec-ripple[test]" && pytest afcec-ripple
    """
    from afcec.registry import list_families

    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise ValueError(f"A family's name is letters and digits, with - or _ between words; got {name!r}.")
    words = re.split("[-_]", name.lower())
    if name in list_families() or words == ["families"]:
        raise ValueError(f"The name {name!r} is taken. Choose another.")
    title = "".join(map(str.capitalize, words))
    fields = {
        "name": name,
        "title": f"{title}Family" if keyword.iskeyword(title) else title,
        "module": "_".join(["afcec", *words]),
        "distribution": "-".join(["afcec", *words]),
    }
    folder = directory or Path(fields["distribution"])
    if folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} already holds files. Choose another name, or pass --directory.")
    kind = Kind.manifold if manifold else kind
    templates = {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        f"{fields['module']}.py": f"{kind}.py",
        f"tests/test_{fields['module']}.py": f"test_{kind}.py",
    }
    for path, template in templates.items():
        file = folder / path
        text = (resources.files("afcec.cli") / "templates" / f"{template}.txt").read_text("utf-8")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(Template(text).substitute(fields), encoding="utf-8")
    print(folder)
    notice(f'Edit its module, then run: pip install -e "{folder.resolve()}[test]" && pytest "{folder}"')
