"""Rerun the studies of the afCEC paper: ``paper.py FOLDER`` writes pictures, and the tables in results.md."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

import afcec
from afcec import CEC, AcaGMM, AfCEC, datasets, plotting
from afcec.io.writing import as_markdown

OUT = Path(sys.argv[1])
SHARED = Path(os.environ.get("AFCEC_DATA") or Path(__file__).resolve().parents[2] / "shared").expanduser()
DATA = SHARED / "data"
STARTS = 20

# Each fit is one start of the published algorithm, as in the paper. The last row is our default fit.
PLAIN = {"method": "lloyd", "n_moves": 0, "n_init": 1}
METHODS = {"afCEC": AfCEC(**PLAIN), "AcaGMM": AcaGMM(n_init=1), "GMM": GaussianMixture(), "CEC": CEC(**PLAIN)}
WITH_SEARCH = METHODS | {"afCEC + search": AfCEC()}
# For each character: the paper's counts of curved and of Gaussian clusters, and a file of its points.
CHARACTERS = {
    "犬": (5, 7, "dog"),
    "乞": (5, 7, None),
    "父": (4, 6, None),
    "仉": (6, 8, None),
    "火": (4, 6, "fire"),
    "主": (5, 7, None),
    "b": (3, 4, None),
    "R": (3, 4, None),
    "S": (3, 4, None),
}
report: list[str] = []


def grid(rows: int, columns: int, size: float = 3.0, **options: object) -> np.ndarray:
    """Axes for one figure."""
    shape = size * columns, size * rows
    return pyplot.subplots(rows, columns, figsize=shape, layout="constrained", squeeze=False, **options)[1]


def save(name: str, axes: object) -> None:
    """Write the figure of these axes."""
    figure = np.ravel(axes)[0].figure
    figure.savefig(OUT / f"{name}.png", dpi=80, bbox_inches="tight")
    pyplot.close(figure)


def tabulate(title: str, table: pd.DataFrame) -> None:
    """Add a table to the report."""
    report.append(f"## {title}\n\n{as_markdown(table)}\n")
    print(report[-1], flush=True)


def best_fit(model: object, k: int, X: np.ndarray, starts: int = STARTS) -> object:
    """The start with the highest likelihood."""
    count = "n_clusters" if "n_clusters" in model.get_params() else "n_components"
    fits = (clone(model).set_params(**{count: k}, random_state=seed).fit(X) for seed in range(starts))
    return max(fits, key=lambda fit: fit.score(X))


def draw(model: object, X: np.ndarray, ax: object, title: str) -> None:
    """Draw any of the four methods. A GaussianMixture is drawn as the Gaussians of its labels."""
    if isinstance(model, GaussianMixture):
        model = CEC(init=model.predict(X), max_iter=0).fit(X)
    afcec.plot(model, X, ax=ax, numbers=False)
    ax.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[])


def side_by_side(X: np.ndarray, curved: int, gaussian: int, axes: np.ndarray | None) -> dict[str, float]:
    """Fit each method with its count, draw the paper's four if there are axes, and return the figures."""
    row = {}
    for i, (name, method) in enumerate(WITH_SEARCH.items()):
        k = gaussian if name in ("GMM", "CEC") else curved
        model = best_fit(method, k, X, STARTS if name in METHODS else 1)
        row[name] = f"{model.score(X) * len(X):.0f} / {model.bic(X):.0f}"
        if axes is not None and name in METHODS:
            draw(model, X, axes[i], f"{name}, {k} clusters")
    return {"clusters": f"{curved}, {gaussian}", **row}


def level_sets() -> None:
    """A standard Gaussian, bent along four functions."""
    x, y = np.meshgrid(*[np.linspace(-5, 5, 300)] * 2)
    axes = grid(1, 4)[0]
    for ax, (name, f) in zip(
        axes, {"0": 0 * x, "x": x, "x²/8": x**2 / 8, "x³/16": x**3 / 16}.items(), strict=True
    ):
        # These points have unit variance along the curve and across it, so the fit is the density wanted.
        u = np.repeat([-(2**0.5), -(0.5**0.5), 0, 0.5**0.5, 2**0.5], 2)
        points = np.column_stack([u, np.interp(u, x[0], f[0]) + np.tile([-1, 1], 5)])
        model = AfCEC(1, family="cubic", dependent_axis=1).fit(points)
        density = np.exp(model.score_samples(np.column_stack([x.ravel(), y.ravel()])))
        ax.contour(x, y, density.reshape(x.shape), np.geomspace(1e-3, 0.13, 6), cmap="viridis")
        ax.plot(x[0], f[0], color="0.3", linewidth=0.8)
        ax.set(title=f"f = {name}", ylim=(-5, 5), aspect="equal")
    save("level-sets", axes)


def choice_of_axis() -> None:
    """A C is a function of y, and not of x."""
    X, axes, rows = datasets.make_character("C", random_state=0), grid(1, 2)[0], []
    for ax, axis in zip(axes, "xy", strict=True):
        model = AfCEC(1, dependent_axis=axis).fit(X)
        draw(model, X, ax, f"{axis} dependent: cost {model.cost_:.3f}")
        rows.append({"dependent": axis, "cost": model.cost_, "equation": model.components_[0].equation})
    save("axis", axes)
    tabulate("The choice of axis", pd.DataFrame(rows))


def growing_counts(name: str, X: np.ndarray, most: int, curved: int, gaussian: int) -> None:
    """One shape, with every method at every count."""
    axes = grid(1, 4)[0]
    tabulate(f"The {name}: log-likelihood / BIC", pd.DataFrame([side_by_side(X, curved, gaussian, axes)]))
    save(name, axes)
    table = afcec.compare(X, WITH_SEARCH, range(1, most + 1), n_starts=10, held_out=0, random_state=0)
    save(f"{name}-charts", plotting.plot_comparison(table))
    wide = table.pivot(index="n_clusters", columns="model", values="best_log_likelihood")[list(WITH_SEARCH)]
    tabulate(f"The {name}: best log-likelihood by number of clusters", wide.reset_index())


def circle_claim() -> None:
    """Whether two curved clusters match four Gaussians, as the ring thickens."""
    rings = {noise: datasets.make_circle(noise=noise, random_state=0) for noise in (0.03, 0.1, 0.2, 0.3)}
    rows = [{"noise": noise, **side_by_side(X, 2, 4, None)} for noise, X in rings.items()]
    tabulate("Two curves against four Gaussians: log-likelihood / BIC", pd.DataFrame(rows))


def characters() -> None:
    """Letters and Chinese characters: drawn from a font, and the paper's own points where we have them."""
    drawn, rows = {}, []
    for text in CHARACTERS:
        try:
            drawn[text] = datasets.make_character(text, random_state=0)
        except ValueError as error:
            print(f"Skipped: {error}", file=sys.stderr)
    axes = grid(4, len(drawn), 1.7).T
    for column, (text, X) in zip(axes, drawn.items(), strict=True):
        rows.append({"set": text, "points": "font", **side_by_side(X, *CHARACTERS[text][:2], column)})
        for ax, name in zip(column, METHODS, strict=True):
            ax.set(title="", ylabel=name if ax in axes[0] else "")
    save("characters", axes)
    for text, (curved, gaussian, name) in CHARACTERS.items():
        if name and (DATA / f"{name}.csv").exists():
            X = afcec.read_points(DATA / f"{name}.csv").to_numpy()
            rows.append({"set": text, "points": "paper's", **side_by_side(X, curved, gaussian, None)})
        elif name:
            print(f"Skipped: no {name}.csv in {DATA}. Set AFCEC_DATA; see docs/data.md.", file=sys.stderr)
    tabulate("Characters: log-likelihood / BIC", pd.DataFrame(rows))


def surface() -> None:
    """A torus, with about as many parameters for each method."""
    X = datasets.make_surface(random_state=0)
    tabulate("A torus: log-likelihood / BIC", pd.DataFrame([side_by_side(X, 10, 12, None)]))
    save("surface", afcec.plot(AfCEC(10, random_state=0).fit(X), X))


def reduction() -> None:
    """Algorithm 1 from ten clusters, step by step, and how many it keeps."""
    X = datasets.make_parabolas(800, n_curves=2, noise=0.15, random_state=1)[0]
    steps, axes = [], grid(2, 4, 2.6).ravel()
    AfCEC(10, **PLAIN, min_cluster_size=0.05, callback=steps.append, random_state=0).fit(X)
    for ax, index in zip(axes, np.linspace(0, len(steps) - 1, len(axes)).round().astype(int), strict=True):
        step = steps[index]
        draw(
            AfCEC(init=step.predict(X), max_iter=0).fit(X), X, ax, f"step {index}: {step.n_clusters} clusters"
        )
    save("reduction", axes)
    settings = {
        "Algorithm 1, least size 1%": AfCEC(10, **PLAIN),
        "Algorithm 1, least size 5%": AfCEC(10, **PLAIN, min_cluster_size=0.05),
        "search, at most 10": AfCEC(10),
        "search, auto": AfCEC(),
    }
    kept = {
        name: [m.set_params(random_state=s).fit(X).n_clusters_ for s in range(STARTS)]
        for name, m in settings.items()
    }
    rows = [
        {"fit": name, "fewest": min(k), "median": np.median(k), "most": max(k)} for name, k in kept.items()
    ]
    tabulate("Clusters kept on two parabolas", pd.DataFrame(rows))


warnings.simplefilter("ignore", ConvergenceWarning)
OUT.mkdir(parents=True, exist_ok=True)
level_sets()
choice_of_axis()
growing_counts("circle", datasets.make_circle(noise=0.1, random_state=0), 10, 2, 4)
circle_claim()
growing_counts("spiral", datasets.make_spiral(random_state=0), 15, 9, 14)
characters()
surface()
reduction()
(OUT / "results.md").write_text("\n".join(report), encoding="utf-8")
