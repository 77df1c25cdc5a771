import pkgutil
import runpy
import tomllib

import numpy as np
import pytest

import afcec
from afcec import registry
from support import ROOT, Wave, arc, run


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a distribution as pip would, in a folder on the path."""
    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.syspath_prepend(tmp_path)

    def lay_out(distribution, name, target):
        info = tmp_path / f"{distribution}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {distribution}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[afcec.families]\n{name} = {target}\n")
        afcec.list_families()

    yield lay_out
    registry._installed.cache_clear()


def test_a_plugin_is_found_by_name_with_its_options(install):
    install("waves", "wave", "support:Wave")
    assert afcec.get_family("wave", frequency=2) == Wave(2)
    assert "wave  (from waves)" in run("families").stdout
    assert "Options: frequency=1.0" in run("families").stdout


def test_a_broken_plugin_breaks_nothing_else(install):
    install("shaky", "wobble", "no_such_module:Wobble")
    with pytest.raises(ImportError, match=r"distribution 'shaky' failed to load.*no_such_module"):
        afcec.get_family("wobble")
    assert afcec.get_family("linear").name == "linear"
    assert "'shaky' failed to load" in run("families").stdout


def test_a_clash_is_never_settled_silently(install):
    install("rival", "cubic", "support:Wave")
    with pytest.raises(ValueError, match="Ask for 'afcec:cubic' or 'rival:cubic'"):
        afcec.get_family("cubic")
    assert afcec.get_family("rival:cubic") == Wave()
    assert "rival:cubic" in run("families").stdout


def test_a_family_can_be_registered_by_hand(install):
    afcec.register_family("wave", Wave)
    assert afcec.get_family("wave", frequency=3) == Wave(3)
    for name in "wave", "linear":
        with pytest.raises(ValueError, match="is taken"):
            afcec.register_family(name, Wave)
    afcec.register_family("wave", Wave(5), replace=True)
    assert afcec.get_family("wave") == Wave(5)


@pytest.mark.parametrize(
    ("name", "flags", "base"),
    [
        ("damped-wave", [], afcec.FunctionFamily),
        ("hoop", ["--manifold"], afcec.ManifoldFamily),
        ("rim", ["--kind", "distance"], afcec.DistanceFamily),
        ("coil", ["--kind", "parametric"], afcec.ParametricFamily),
    ],
)
def test_a_generated_plugin_passes_its_own_tests(name, flags, base, tmp_path, monkeypatch):
    folder = tmp_path / "new"
    run("new-family", name, "--directory", folder, *flags)
    monkeypatch.syspath_prepend(folder)
    (point,) = tomllib.loads((folder / "pyproject.toml").read_text())["project"]["entry-points"][
        "afcec.families"
    ].items()
    assert point[0] == name
    assert issubclass(pkgutil.resolve_name(point[1]), base)
    tests = [
        test
        for key, test in runpy.run_path(str(next(folder.glob("tests/*.py")))).items()
        if key.startswith("test_")
    ]
    assert [test() for test in tests] == [None, None]
    assert "already holds files" in run("new-family", "other", "--directory", folder, fails=True).stderr
    assert "letters and digits" in run("new-family", "../up", fails=True).stderr


def test_a_short_manifold_plugin_is_fitted_drawn_saved_and_reloaded_by_the_command(
    install, tmp_path, monkeypatch
):
    assert len((ROOT / "tests" / "rings.py").read_text().splitlines()) <= 30
    install("hoops", "ring", "rings:Rings")
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    np.savetxt("in.csv", np.vstack([arc(rng, [0, 0], 1), arc(rng, [0, 0], 3)]), delimiter=",")
    assert "ring  (from hoops)" in run("families").stdout
    fitted = run(
        "fit", "in.csv", "-f", "ring", "--seed", 0, "--plot", "a.png", "-m", "m.json", "--labels", "a.csv"
    )
    assert fitted.stdout.startswith("2 clusters")
    assert run("show", "m.json").stdout == fitted.stdout
    assert run("predict", "in.csv", "-m", "m.json").stdout == (tmp_path / "a.csv").read_text()
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
