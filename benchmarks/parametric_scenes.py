"""Generated scenes of three parametric curves among clutter."""

import numpy as np

from afcec_families import Parametric

TURN = {"t": (0, 2 * np.pi)}
ROTATED = "x = u + f*cos(p) - g*sin(p); y = v + f*sin(p) + g*cos(p)"
BEZIER = "{0} = (1 - t)^3*{1}0 + 3*(1 - t)^2*t*{1}1 + 3*(1 - t)*t^2*{1}2 + t^3*{1}3"
PLACE = {"u": (-2, 2), "v": (-2, 2)}
ANGLE = {"p": (-1.5, 1.5)}
# Each kind's family, and the ranges from which its parameters are drawn.
DEVELOPED = {
    "spirals": (
        Parametric("x = u + a*exp(b*t)*cos(t + p); y = v + a*exp(b*t)*sin(t + p)", {"t": (0, 9)}),
        PLACE | ANGLE | {"a": (0.25, 0.4), "b": (0.14, 0.22)},
    ),
    "Béziers": (
        Parametric([BEZIER.format("x", "a"), BEZIER.format("y", "b")], {"t": (0, 1)}),
        {f"{name}{i}": (-4, 4) for name in "ab" for i in range(4)},
    ),
    "figures of eight": (
        Parametric(f"f = a*sin(t); g = b*sin(2*t); {ROTATED}", TURN),
        PLACE | ANGLE | {"a": (1.2, 2), "b": (0.5, 0.9)},
    ),
    "cardioids": (
        Parametric("r = a*(1 - cos(t)); x = u + r*cos(t + p); y = v + r*sin(t + p)", TURN),
        PLACE | ANGLE | {"a": (0.6, 1.1)},
    ),
    "trefoils": (
        Parametric(
            f"f = a*(sin(t) + 2*sin(2*t)); g = a*(cos(t) - 2*cos(2*t)); {ROTATED}; z = w - c*sin(3*t)", TURN
        ),
        PLACE | {"p": (-0.5, 0.5), "w": (-1, 1), "a": (0.4, 0.7), "c": (0.4, 0.8)},
    ),
}
OTHERS = {
    "ellipses": (
        Parametric(f"f = a*cos(t); g = b*sin(t); {ROTATED}", TURN),
        PLACE | {"p": (-0.7, 0.7), "a": (1.4, 2), "b": (0.6, 1.1)},
    ),
    "cycloids": (
        Parametric("x = u + a*(t - k*sin(t)); y = v - a*k*cos(t)", {"t": (0, 14)}),
        PLACE | {"a": (0.3, 0.5), "k": (1.3, 2)},
    ),
    "roses": (
        Parametric("r = a*(1 + k*cos(5*t)); x = u + r*cos(t + p); y = v + r*sin(t + p)", TURN),
        PLACE | {"p": (-0.3, 0.3), "a": (1, 1.6), "k": (0.15, 0.3)},
    ),
    "helices": (
        Parametric("x = u + r*cos(t + p); y = v + r*sin(t + p); z = w + h*t", {"t": (0, 15)}),
        PLACE | ANGLE | {"w": (-1, 1), "r": (0.6, 1.2), "h": (0.15, 0.3)},
    ),
    "throws with drag": (
        Parametric("s = (1 - exp(-k*t))/k; x = u + a*s; y = v + (b + 1/k)*s - t/k", {"t": (0, 5)}),
        PLACE | {"a": (1, 2), "b": (2.5, 3.5), "k": (0.2, 0.5)},
    ),
}


def scene(
    kind: str, seed: int, n: int = 900, noise: float = 0.02
) -> tuple[np.ndarray, np.ndarray, list[dict]]:
    """The points in random order, their labels, and each curve's parameters. A sixth is clutter."""
    (family, ranges), rng, size = (DEVELOPED | OTHERS)[kind], np.random.default_rng(seed), n * 5 // 18
    truths = [{name: rng.uniform(*ranges[name]) for name in family.parameter_names} for _ in range(3)]
    curves = [family.point(rng.uniform(*dict(family.latent)["t"], size), *own.values()) for own in truths]
    X = rng.normal(np.hstack(curves).T, noise)
    X = np.vstack([X, rng.uniform(X.min(axis=0), X.max(axis=0), (n - len(X), X.shape[1]))])
    order = rng.permutation(n)
    return X[order], np.where(order < 3 * size, order // size, -1), truths
