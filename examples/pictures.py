"""Draw the pictures in the README and the docs: ``pictures.py FOLDER``."""

import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np
from matplotlib import pyplot

import afcec
from afcec import AfCEC, ManifoldClustering, datasets, plotting
from afcec_families import Symbolic

ROOT = Path(__file__).resolve().parents[1]
folder, rng = Path(sys.argv[1]).resolve(), np.random.default_rng(0)
folder.mkdir(parents=True, exist_ok=True)


def figure(name: str, panels: dict[str, tuple], columns: int) -> None:
    """Fit and draw each (model, points) under its title."""
    rows = -(-len(panels) // columns)
    sheet = pyplot.figure(figsize=(4 * columns, 3.8 * rows), layout="constrained")
    for place, (title, (model, X)) in enumerate(panels.items(), 1):
        ax = sheet.add_subplot(rows, columns, place, projection="3d" if X.shape[1] == 3 else None)
        afcec.plot(
            model.set_params(random_state=0).fit(X),
            X,
            ax=ax,
            numbers=False,
            level=None if "Manifold" in repr(model) else 0.95,
        )
        ax.set_title(title)
    sheet.savefig(folder / f"{name}.png", dpi=90)


def as_shown(page: Path, dpi: int) -> None:
    """Run a page's code, and save each figure under the name of the picture that follows it."""
    sys.modules["page"] = module = ModuleType("page")  # So that its classes can be pickled.
    parts = r"```python\n(.*?)```|!\[[^]]*\]\([\w./]*images/([\w-]+\.png)\)"
    pyplot.close("all")
    for code, picture in re.findall(parts, page.read_text("utf-8"), re.DOTALL):
        exec(code, vars(module))
        if picture and pyplot.get_fignums():
            pyplot.savefig(folder / picture, dpi=dpi, bbox_inches="tight")
            pyplot.close("all")


def curves(*functions: object, span: float = 10, noise: float = 0.06) -> np.ndarray:
    """Noisy points on the graph of each function."""
    x = rng.uniform(0, span, (len(functions), 400))
    return np.column_stack(
        [x.ravel(), rng.normal([f(u) for f, u in zip(functions, x, strict=True)], noise).ravel()]
    )


def turned(X: np.ndarray, angle: float) -> np.ndarray:
    """Points rotated about the origin."""
    return X @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


waves = curves(lambda x: 3 * np.sin(x), lambda x: 4 * np.sin(2.1 * x + 1), noise=0.12)
rings = np.vstack(
    [
        datasets.make_circle(600, noise=0.03, random_state=i) + c
        for i, c in enumerate([[0, 0], [1.2, 0], [0.6, 1]])
    ]
)
sine = Symbolic("a*sin(w*x + p)")

cables = curves(lambda x: 4 * np.cosh((x - 5) / 4) - 4, lambda x: 7 * np.cosh((x - 2) / 7) - 6.5)
families = {
    "linear": (3, curves(lambda x: x, lambda x: 8 - x / 2, lambda x: x / 5 + 2, noise=0.15)),
    "quadratic": (3, datasets.make_parabolas(random_state=1)[0]),
    "cubic": (2, curves(lambda x: (x - 5) ** 3 / 12 - x, lambda x: x - 9 - (x - 5) ** 3 / 20, noise=0.15)),
    "polynomial": (1, rng.normal([(u, v, u * v) for u, v in rng.uniform(-1, 1, (1200, 2))], 0.02)),
    "spline": (2, curves(lambda x: np.sin(x * x / 7) + 3, lambda x: np.abs(x - 5) / 2 - 1)),
    "fourier": (2, curves(lambda x: np.sin(x) + np.sin(3 * x) / 3, lambda x: np.cos(2 * x) + 2.5)),
    "catenary": (2, cables),
}
panels = {name: (AfCEC(k, family=name), X) for name, (k, X) in families.items()}
panels["symbolic: a*sin(w*x + p)"] = AfCEC(2, family=sine, n_moves=100), waves
panels["sphere"] = AfCEC(3, family="sphere"), rings
figure("families", panels, 3)

t = rng.normal(size=(3, 400)).clip(-2.2, 2.2)
wires = np.vstack(
    [np.column_stack([u, np.cos(2 * i) * u**2 + i, np.sin(2 * i + 1) * u**3 / 2]) for i, u in enumerate(t)]
)
wires = rng.normal(wires, 0.06)
figure(
    "wires",
    {
        "manifold_dim=1": (AfCEC(3, family="cubic", manifold_dim=1), wires),
        "the default, on a torus": (AfCEC(12), datasets.make_surface(random_state=0)),
    },
    2,
)
tilted = np.vstack(
    [
        turned(np.column_stack([u, rng.normal(u**2, 0.1)]), 0.8 + 3 * i) + np.array([0, 2 * i])
        for i, u in enumerate(t[:2])
    ]
)
figure("rotate", {"upright": (AfCEC(2), tilted), "rotate=True": (AfCEC(2, rotate=True), tilted)}, 2)
clean = datasets.make_parabolas(random_state=1)[0]
cluttered = np.vstack([clean, rng.uniform(clean.min(axis=0), clean.max(axis=0), (300, 2))])
figure("noise", {"noise=False": (AfCEC(3), cluttered), "noise=True": (AfCEC(3, noise=True), cluttered)}, 2)
figure("join", {"AfCEC": (AfCEC(), rings), "ManifoldClustering": (ManifoldClustering(), rings)}, 2)

letter = datasets.make_character("S", 2000, noise=0.01, random_state=0)
model, axes = (
    AfCEC(random_state=0).fit(letter),
    pyplot.subplots(2, 2, figsize=(10, 7.5), layout="constrained")[1],
)
afcec.plot(model, letter, ax=axes[0, 0], density=True)
plotting.plot_residuals(model, letter, ax=axes[0, 1])
plotting.plot_history(model, ax=axes[1, 0])
line = np.append(rng.normal(0, 1, 700), rng.normal(4, 0.4, 300))[:, None]
afcec.plot(AfCEC(random_state=0).fit(line), line, ax=axes[1, 1])
axes[0, 0].figure.savefig(folder / "diagnostics.png", dpi=80)

culture, conc = np.repeat(range(12), 8), np.tile(np.geomspace(0.05, 50, 8), 12)
top, half = np.where(culture < 7, [[120], [0.8]], [[75], [4.0]])
rate = np.random.default_rng(0).normal(top * conc / (half + conc), 4).round(1)
enzyme = afcec.RegressionMixture(formula="V*x/(K + x)", random_state=0).fit(conc, rate, groups=culture)
ax = afcec.plot(enzyme, conc, rate, groups=culture)
ax.set(xlabel="Substrate (mM)", ylabel="Rate (µmol/min)")
ax.figure.set_size_inches(4.5, 3.6)
ax.figure.savefig(folder / "regression.png", dpi=130)

with TemporaryDirectory() as scratch, chdir(scratch):  # The pages write files.
    as_shown(ROOT / "README.md", dpi=70)
    for page in [ROOT / "docs" / "subjects.md", *sorted((ROOT / "docs" / "gallery").glob("*.md"))]:
        as_shown(page, dpi=100)
