import ast
import re
import runpy
from importlib import import_module
from inspect import ismodule
from pkgutil import resolve_name

import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import registry
from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC_MODULES = "afcec", "afcec.datasets", "afcec.plotting", "afcec.testing", "afcec_families"
# How many clusters each worked example says that it finds.
COUNTS = {"dose-response": 3, "power-lines": 7, "ellipses": 3, "chart": 5}


def check_readme(models):
    """Each example finds what its text and its picture say."""
    spiral, decays, arms, rings, waves = models
    assert [arm.parameters["b"] for arm in arms.components_] == pytest.approx([0.2, 0.2], rel=0.02)
    assert max(cluster.residual_variance for cluster in spiral.components_) < 0.1**2
    assert sorted(decays.parameters_.estimate) == pytest.approx([0.15, 0.6, 5, 9], rel=0.05)
    assert rings.n_clusters_ == 3
    assert adjusted_rand_score(np.repeat(range(3), 500), rings.labels_) > 0.85
    assert adjusted_rand_score(np.arange(600) % 2, waves.labels_) > 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name
)
def test_every_snippet_runs(page, tmp_path, monkeypatch):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    # As a real module, so that the classes in it can be pickled.
    (tmp_path / f"page_{page.stem}.py").write_text(code, "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    models, plot = [], afcec.plot
    monkeypatch.setattr(afcec, "plot", lambda model, *a, **k: models.append(model) or plot(model, *a, **k))
    module = import_module(f"page_{page.stem}")
    pyplot.close("all")
    if page.name == "README.md":
        check_readme(models)
    if page.stem == "circles":
        assert len(module.coins) == 24
    elif page.parent.name == "gallery":
        assert module.model.n_clusters_ == COUNTS[page.stem]
    if page.stem == "chart":
        x = np.arange(1, 10)
        drawn = [8 + 85 / (1 + np.exp(5 - x)), 55 + 25 * np.sin(0.8 * x), 10 + 80 * np.exp(-x / 3)]
        read = sorted((table["y"].to_numpy() for table in module.tables), key=lambda y: -y[-1])
        np.testing.assert_allclose(read, drawn, atol=0.5)
    if page.stem == "dose-response":  # With a negative slope, a curve's top would be called its bottom.
        assert module.model.varying_ == ("ec50", "top")
        assert module.model.group_parameters_.top.between(85, 115).all()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^   ~(\S+)$", (ROOT / "docs" / "api.rst").read_text("utf-8"), re.MULTILINE)
    documented = [resolve_name(name) for name in listed]
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            assert ismodule(value := getattr(module, name)) or value in documented, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.parametrize("script", sorted((ROOT / "benchmarks").glob("*.py")), ids=lambda path: path.name)
def test_a_benchmark_finds_what_it_takes_from_its_neighbours(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (path := script.with_name(f"{node.module}.py")).exists():
            assert {alias.name for alias in node.names} <= runpy.run_path(str(path)).keys()
