"""One model of every kind. Run this file to add the fixtures that the present format version lacks."""

from pathlib import Path

import numpy as np
import pandas as pd

import afcec
from afcec import CEC, AcaGMM, AfCEC, RegressionMixture
from afcec.saving.models import VERSION
from afcec_families import Implicit, Linear, Parametric, Polynomial, Spline, Symbolic

_rng = np.random.default_rng(0)
_u = _rng.uniform(0.5, 3, 80)
POINTS = pd.DataFrame(
    {"time [s]": _u, "höhe": _rng.normal(np.cosh(_u - 1.5) + 3 * (np.arange(80) % 2), 0.05)}
)
PROBES = pd.DataFrame([[0.7, 1.3], [1.5, 4.0], [2.9, 5.1], [2.0, 2.5]], columns=POINTS.columns)

_FAMILIES = {
    **{name: name for name in ("linear", "quadratic", "cubic", "fourier", "catenary", "sphere", "cylinder")},
    "implicit": Implicit("(t - a)^2 + k*(h - b)^2 = r^2", ["t", "h"], {"k": (0.01, 100)}, {"a": 1.5}),
    "parametric": Parametric("u = m + t; h = c + a*cosh(t)", {"t": (-2, 2)}),
    "polynomial": Polynomial(4),
    "spline": Spline(5, smoothing=0.1),
    "symbolic": Symbolic("a*cosh(k*(t - m))", ["t"], {"k": 1}, {"k": (0, None)}),
    "symbolic_linear": Symbolic("x + a*log(x)"),
    "symbolic_as_written": Symbolic("a*e^(k*x) + b*max(0, x - m)", bounds={"a": (0, None)}, intercept=False),
    "composed": Linear() * Symbolic("a*sin(x)") + Spline(2, degree=2),
    "choice": ["linear", Polynomial(2)],
}
_FIXED = [
    afcec.FixedCovariance(np.eye(2)),
    afcec.FixedRadius(0.5),
    afcec.FixedEigenvalues([1, 0.1]),
    afcec.FixedMean([2, 4]),
]
EXAMPLES = {
    **{name: AfCEC(2, family=family, init=np.arange(80) % 2) for name, family in _FAMILIES.items()},
    "em": AfCEC(2, family=["linear", "sphere"], method="em", init=np.arange(80) % 2, tol=1e-3),
    "cec": CEC(2),
    "cec_noise": CEC(2, noise=True),
    "cec_free": CEC(covariance_type=["diag", "spherical"]),
    "cec_fixed": CEC(covariance_type=_FIXED, max_iter=0),
    "acagmm": AcaGMM(2),
    "stream": AfCEC(forgetting_factor=0.9),
    "rotated": AfCEC(2, rotate=True, n_moves=0, n_init=1),
    "noise": AfCEC(2, noise=True),
    "manifolds": afcec.ManifoldClustering(),
    "curves": afcec.ManifoldClustering(join="curves", noise=True, tolerance=0.2),
    "regression": RegressionMixture(formula="a*cosh(x - m) + c", errors="student", noise=True),
    "regression_spline": RegressionMixture(2, family=Spline(4, smoothing=0.1), errors="relative"),
    "regression_groups": RegressionMixture(formula="a*cosh(x - m) + c", varying=["c"], shared=["m"]),
}


def _columns_for(name, frame):
    return frame.assign(depth=np.sin(7 * frame.iloc[:, 0])) if name == "cylinder" else frame


def probes(name):
    return _columns_for(name, PROBES)


def fitted(name):
    model, points = EXAMPLES[name].set_params(random_state=0), _columns_for(name, POINTS)
    if name == "regression_groups":
        groups, labels = np.arange(80) % 10, np.array(["low", "high"] * 40)
        return model.fit(points.iloc[:, 0], points.iloc[:, 1] + groups / 20, groups=groups, labels=labels)
    if isinstance(model, RegressionMixture):
        return model.fit(points.iloc[:, 0], points.iloc[:, 1])
    return model.partial_fit(points) if name == "stream" else model.fit(points)


def answers(model, name):
    """The label and the log-density of each probe."""
    points = probes(name) if hasattr(model, "feature_names_in_") else probes(name).to_numpy()
    if isinstance(model, RegressionMixture):
        x, y = np.asarray(points).T
        return {"label": model.predict_cluster(x, y), "score": model.score_samples(x, y)}
    return {"label": model.predict(points), "score": model.score_samples(points)}


if __name__ == "__main__":
    folder = Path(__file__).with_name("models") / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    for name in EXAMPLES:
        if not (path := folder / f"{name}.json").exists():
            afcec.save(model := fitted(name), path)
            rows = pd.DataFrame({"model": name, **answers(model, name)})
            rows.to_csv(
                folder / "expected.csv", mode="a", index=False, header=not (folder / "expected.csv").exists()
            )
