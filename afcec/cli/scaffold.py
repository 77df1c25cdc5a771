"""The project that ``afcec new-family`` writes."""

import keyword
import re
from importlib import resources
from pathlib import Path
from string import Template

from afcec.registry import list_families


def write_plugin(name: str, folder: Path | None, is_manifold: bool) -> Path:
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
    kind = "manifold" if is_manifold else "function"
    templates = {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        f"{fields['module']}.py": f"{kind}.py",
        f"tests/test_{fields['module']}.py": f"test_{kind}.py",
    }
    for path, template in templates.items():
        file, text = (
            folder / path,
            (resources.files("afcec.cli") / "templates" / f"{template}.txt").read_text("utf-8"),
        )
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(Template(text).substitute(fields), encoding="utf-8")
    return folder
