"""The project that ``afcec new-family`` writes."""

import keyword
import re
from pathlib import Path
from string import Template

from afcec.registry import list_families

_FILES = {
    "pyproject.toml": """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "$distribution"
version = "0.1.0"
description = "The $name family for afcec."
requires-python = ">=3.11"
dependencies = ["afcec", "attrs", "numpy"]
optional-dependencies.test = ["pytest"]

[project.entry-points."afcec.families"]
$name = "$module:$title"

[tool.hatch.build.targets.wheel]
include = ["$module.py"]

[tool.pytest.ini_options]
pythonpath = ["."]
""",
    "README.md": """\
# $distribution

The `$name` family for afcec. With afcec installed:

```sh
pip install -e ".[test]"
pytest
afcec fit points.csv --family $name --option frequency=2
```
""",
    "$module.py": '''\
"""The $name family for afcec."""

import attrs
import numpy as np

import afcec


@attrs.frozen
class $title(afcec.FunctionFamily):
    """A straight line with a wave on it."""

    frequency: float = 1.0

    def basis(self, X):
        """Map coordinates (n, q) to columns (n, m). afcec adds the constant."""
        return np.hstack([X, np.sin(self.frequency * X), np.cos(self.frequency * X)])
''',
    "tests/test_$module.py": """\
import numpy as np
from afcec.testing import check_family

from $module import $title


def test_the_contract():
    check_family($title())


def test_a_known_curve_is_followed():
    x = np.linspace(0, 6, 100)
    y = 1 + x + np.sin(2 * x)
    np.testing.assert_allclose($title(frequency=2).fit(x, y)(x), y)
""",
}


def write_plugin(name: str, folder: Path | None) -> Path:
    """Write the project, and return its folder."""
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
    folder = folder or Path(fields["distribution"])
    if folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} already holds files. Choose another name, or pass --directory.")
    for path, text in _FILES.items():
        file = folder / Template(path).substitute(fields)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(Template(text).substitute(fields), encoding="utf-8")
    return folder
