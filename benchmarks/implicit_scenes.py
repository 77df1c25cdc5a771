"""Shapes among clutter, each kind with its typed equation and its true parameters.

A maker takes a generator, the number of points, a unit of length and a place. It returns exact points, and
the parameters that the equation determines.
"""

import numpy as np
from scipy.spatial.transform import Rotation

MAP_ORIGIN = np.array([512_300.0, 5_801_700.0, 40.0])


def _turns(rng, n, least=1.0):
    """Angles over at least a share of a whole turn."""
    return rng.uniform(0, 2 * np.pi) + 2 * np.pi * rng.uniform(least, 1) * rng.random(n)


def _ring(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _frame(rng):
    return Rotation.random(random_state=rng).as_matrix()


def _unit_length(names, values):
    return dict(zip(names, np.divide(values, np.linalg.norm(values) * np.sign(values[0])), strict=True))


def _conic(rng, n, unit, place, least=1.0):
    axes = (
        unit
        * rng.uniform([1.2, 0.6], [2.2, 1.2])[:, None]
        * _ring(rng.uniform(0, np.pi) + np.r_[0, np.pi / 2])
    )
    form = np.linalg.inv(axes.T @ axes)
    values = [form[0, 0], 2 * form[0, 1], form[1, 1], *(-2 * form @ place), place @ form @ place - 1]
    return place + _ring(_turns(rng, n, least)) @ axes, _unit_length("abcdfg", values)


def _arc(rng, n, unit, place):
    return _conic(rng, n, unit, place, least=0.35)


def _torus(rng, n, unit, place):
    big, small, tube = unit * rng.uniform(1, 1.8), unit * rng.uniform(0.25, 0.5), _ring(_turns(rng, n))
    points = np.column_stack([(big + small * tube[:, :1]) * _ring(_turns(rng, n)), small * tube[:, 1]])
    return place + points, dict(zip("abcRr", [*place, big, small], strict=True))


def _cone(rng, n, unit, place):
    slope, heights = rng.uniform(0.3, 0.9), unit * 2.5 * np.sqrt(rng.uniform(0.03, 1, n))
    points = np.column_stack([slope * heights[:, None] * _ring(_turns(rng, n)), heights])
    return place + points, dict(zip("abck", [*place, slope], strict=True))


def _cylinder(rng, n, unit, place):
    radius, frame = unit * rng.uniform(0.3, 0.9), _frame(rng)
    points = np.column_stack([radius * _ring(_turns(rng, n)), unit * rng.uniform(-2, 2, n)]) @ frame
    return place + points, _unit_length("uvw", frame[2]) | {"r": radius}


def _circle_in_space(rng, n, unit, place):
    radius, frame = unit * rng.uniform(0.8, 1.8), _frame(rng)
    truth = dict(zip("abcr", [*place, radius], strict=True)) | _unit_length("uvw", frame[2])
    return place + radius * _ring(_turns(rng, n)) @ frame[:2], truth


def _helix(rng, n, unit, place):
    radius, phase = unit * rng.uniform(0.6, 1.3), rng.uniform(-3, 3)
    rate, z = rng.choice([-1, 1]) * rng.uniform(2, 7) / unit, place[2] + unit * rng.uniform(-2, 2, n)
    points = np.column_stack([place[:2] + radius * _ring(rate * z + phase), z])
    return points, dict(zip("abrw", [*place[:2], radius, rate], strict=True))


def _echo(rng, n, unit, place):
    """The second column is a time, which starts at zero."""
    delay, speed, x = unit * rng.uniform(0.6, 2.5), rng.uniform(0.7, 1.3), unit * rng.uniform(-2, 2, n)
    return np.column_stack([place[0] + x, np.hypot(delay, x / speed)]), {
        "a": place[0],
        "t": delay,
        "v": speed,
    }


def _plane(rng, n, unit, place):
    frame = _frame(rng)
    truth = _unit_length("abcd", [*frame[2], -frame[2] @ place])
    return place + unit * rng.uniform(-2, 2, (n, 2)) @ frame[:2], truth


def _line_in_space(rng, n, unit, place):
    slopes, z = rng.normal(size=2), unit * rng.uniform(-2, 2, (n, 1))
    return place + z * np.append(slopes, 1), dict(zip("pq", slopes, strict=True))


def _wave(rng, n, unit, place):
    height, rate, x = unit * rng.uniform(0.4, 1), rng.uniform(1.5, 4) / unit, unit * rng.uniform(-3, 3, n)
    return place + np.column_stack([x, height * np.sin(rate * x)]), {"A": height, "w": rate, "c": place[1]}


def _lemniscate(rng, n, unit, place):
    size, (cos, sin) = unit * rng.uniform(1.2, 2.2), _ring(_turns(rng, n)).T
    points = size * np.column_stack([cos, sin * cos]) / (1 + sin**2)[:, None]
    return place + points, dict(zip("abk", [*place, size], strict=True))


def _ellipsoid(rng, n, unit, place):
    axes, directions = unit * rng.uniform(0.6, 1.6, 3), rng.normal(size=(n, 3))
    points = axes * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return place + points, dict(zip("abcpqs", [*place, *axes], strict=True))


def _dome(rng, n, unit, place):
    radius, directions = unit * rng.uniform(0.8, 1.6), rng.normal(size=(n, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    points = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return place + points, dict(zip("abcr", [*place, radius], strict=True))


def _catenary(rng, n, unit, place):
    k, x = unit * rng.uniform(1, 2.5), unit * rng.uniform(-2, 2, n)
    return place + np.column_stack([x, k * np.cosh(x / k)]), dict(zip("abk", [*place, k], strict=True))


def _saddle(rng, n, unit, place):
    k, plan = rng.uniform(0.3, 0.8) / unit, unit * rng.uniform(-1.5, 1.5, (n, 2))
    return place + np.column_stack([plan, k * plan.prod(axis=1)]), dict(zip("abck", [*place, k], strict=True))


def _squircle(rng, n, unit, place):
    radius, ring = unit * rng.uniform(0.7, 1.6), _ring(_turns(rng, n))
    points = radius * ring / np.linalg.norm(ring, 4, axis=1, keepdims=True)
    return place + points, dict(zip("abr", [*place, radius], strict=True))


def _twisted_cubic(rng, n, unit, place):
    (p, q), x = rng.uniform(0.3, 0.8, 2) / [unit, unit**2], unit * rng.uniform(-1.5, 1.5, n)
    return place + np.column_stack([x, p * x**2, q * x**3]), dict(zip("abcpq", [*place, p, q], strict=True))


_CONIC = "a*x^2 + b*x*y + c*y^2 + d*x + f*y + g = 0"
_SQUARED_DISTANCE = "(x - a)^2 + (y - b)^2 + (z - c)^2"
_HEIGHT = "(u*(x - a) + v*(y - b) + w*(z - c))"

# For each kind: its maker, its columns, and its equation.
DEVELOPED = {
    "conics": (_conic, 2, _CONIC),
    "tori": (_torus, 3, "(sqrt((x - a)^2 + (y - b)^2) - R)^2 + (z - c)^2 = r^2"),
    "cones": (_cone, 3, "(x - a)^2 + (y - b)^2 = k^2*(z - c)^2"),
    "cylinders": (_cylinder, 3, f"{_SQUARED_DISTANCE} - {_HEIGHT}^2/(u^2 + v^2 + w^2) = r^2"),
    "circles in space": (_circle_in_space, 3, f"{_SQUARED_DISTANCE} = r^2; {_HEIGHT} = 0"),
    "helices": (_helix, 3, "x = a + r*cos(w*z + p); y = b + r*sin(w*z + p)"),
    "hyperbolas": (_echo, 2, "y^2 = t^2 + (x - a)^2/v^2"),
    "waves": (_wave, 2, "y = c + A*sin(w*x + p)"),
    "catenaries": (_catenary, 2, "y = b + k*cosh((x - a)/k)"),
}
# Nothing was tuned on these.
HELD_OUT = {
    "arcs of conics": (_arc, 2, _CONIC),
    "planes": (_plane, 3, "a*x + b*y + c*z + d = 0"),
    "lines in space": (_line_in_space, 3, "x = a + p*z; y = b + q*z"),
    "lemniscates": (_lemniscate, 2, "((x - a)^2 + (y - b)^2)^2 = k^2*((x - a)^2 - (y - b)^2)"),
    "ellipsoids": (_ellipsoid, 3, "(x - a)^2/p^2 + (y - b)^2/q^2 + (z - c)^2/s^2 = 1"),
    "domes": (_dome, 3, f"sqrt({_SQUARED_DISTANCE}) = r"),
    "saddles": (_saddle, 3, "z = c + k*(x - a)*(y - b)"),
    "squircles": (_squircle, 2, "(x - a)^4 + (y - b)^4 = r^4"),
    "twisted cubics": (_twisted_cubic, 3, "y = b + p*(x - a)^2; z = c + q*(x - a)^3"),
}
KINDS = DEVELOPED | HELD_OUT


def scene(kind, seed, n=1000):
    """Three shapes and a fifth as much clutter: the points, their labels, and each shape's parameters.

    The seeds take turns at plain units, thousandths, and metres at map coordinates.
    """
    maker, d, _ = KINDS[kind]
    rng, size = np.random.default_rng([seed, *kind.encode()]), round(n / 3.6)
    unit, origin = [(1.0, 0.0), (1e-3, 0.0), (10.0, MAP_ORIGIN[:d])][seed % 3]
    shapes = [maker(rng, size, unit, origin + unit * rng.uniform(-2, 2, d)) for _ in range(3)]
    points = rng.normal(np.vstack([points for points, _ in shapes]), 0.015 * unit)
    clutter = rng.uniform(points.min(axis=0), points.max(axis=0), (n - 3 * size, d))
    labels = np.append(np.repeat(range(3), size), np.full(len(clutter), -1))
    return np.vstack([points, clutter]), labels, [truth for _, truth in shapes]
