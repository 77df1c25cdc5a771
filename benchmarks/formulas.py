"""How often a formula reaches its least squared error unaided, beside scipy started from the true values."""

import sys
import time
import warnings

import numpy as np
import sympy
from scipy.optimize import least_squares

from afcec_families import Symbolic

# A formula, its true parameters, and the range of x. A range of over three decades is sampled by decades.
CURVES = [
    ("Te + (T0 - Te)*exp(-k*x)", {"Te": 293, "T0": 363, "k": 0.004}, 0, 1200),
    ("bottom + (top - bottom)/(1 + 10^((m - x)*h))", {"bottom": 5, "top": 98, "m": -7.2, "h": 1.3}, -10, -4),
    ("d + (a - d)/(1 + (x/c)^b)^g", {"a": 0.1, "d": 3, "c": 40, "b": 1.4, "g": 0.6}, 0.1, 1e5),
    ("V*x/(K + x + x^2/Ki)", {"V": 3e-7, "K": 2e-5, "Ki": 8e-4}, 1e-6, 1e-2),
    ("q*K*x/(1 + K*x)", {"q": 140, "K": 0.02}, 1, 500),
    ("x/(a + b*x)", {"a": 3e4, "b": 250}, 1, 900),
    ("K/(1 + (K - N0)/N0*exp(-r*x))", {"K": 2e9, "N0": 1e6, "r": 0.7}, 0, 24),
    ("K/(1 + A*exp(-r*x))", {"K": 300, "A": 80, "r": 0.03}, 0, 300),
    ("L*(1 - exp(-k*(x - t0)))^3", {"L": 5200, "k": 0.22, "t0": -0.8}, 0, 18),
    ("A*exp(-exp(mu*2.718/A*(lag - x) + 1))", {"A": 9, "mu": 0.02, "lag": 200}, 0, 1400),
    ("1/(1 + exp(a + b*x))", {"a": 400, "b": -0.2}, 1970, 2030),
    ("exp(a + b*x + c*x^2)", {"a": 9, "b": 0.2, "c": -0.004}, 0, 60),
    ("A*ka/(ka - ke)*(exp(-ke*x) - exp(-ka*x))", {"A": 12, "ka": 1.5, "ke": 0.09}, 0, 36),
    ("A*x^n*exp(-x/t)", {"A": 0.4, "n": 2.5, "t": 6}, 0.1, 60),
    ("A/((x - x0)^2 + g^2) + c", {"A": 4e12, "x0": 2.87e9, "g": 4e6, "c": 1}, 2.8e9, 2.95e9),
    ("A/sqrt((w0^2 - x^2)^2 + (g*x)^2)", {"A": 5e5, "w0": 2700, "g": 300}, 500, 6000),
    (
        "a*exp(-((x - m)/s)^2) + b*exp(-((x - n)/t)^2)",
        {"a": 900, "m": 1350, "s": 40, "b": 500, "n": 1580, "t": 25},
        1100,
        1800,
    ),
    ("A/x*exp(-log(x/m)^2/(2*s^2))", {"A": 3e-3, "m": 8e-8, "s": 0.5}, 5e-9, 5e-7),
    ("10^(A - B/(C + x))", {"A": 8.07, "B": 1730, "C": 233}, 1, 100),
    ("I0*(exp(x/Vt) - 1)", {"I0": 1e-12, "Vt": 0.04}, 0.5, 0.8),
    ("D*(1 - exp(-a*(x - r)))^2", {"D": 7e-19, "a": 2e10, "r": 7e-11}, 4e-11, 3e-10),
    ("4*E*((s/x)^12 - (s/x)^6)", {"E": 1.6e-21, "s": 3.4e-10}, 3.3e-10, 9e-10),
    ("2494/(x - b) - a/x^2", {"a": 0.36, "b": 4.3e-5}, 7e-5, 1e-3),
    ("A*(Tc - x)^b", {"A": 30, "Tc": 631, "b": 0.36}, 500, 630),
    ("a*log(x - b) + c", {"a": -4, "b": 1985, "c": 60}, 1990, 2020),
    ("a*cosh((x - x0)/a) + c", {"a": 900, "x0": 512300, "c": -600}, 512000, 512500),
    ("1 - exp(-(x/l)^k)", {"l": 4e4, "k": 3.5}, 100, 8e4),
    ("a*erf((x - m)/s) + c", {"a": 0.5, "m": 3e-3, "s": 2e-4, "c": 0.6}, 1e-3, 4e-3),
    ("A*(sin(k*(x - m))/(k*(x - m)))^2", {"A": 200, "k": 900, "m": 0.012}, 0, 0.03),
    ("A*sin(2*pi*(x - x0)/T) + c", {"A": 1.4, "x0": 1.7e9, "T": 44712, "c": 3}, 1.7e9, 1.7012e9),
    ("a*sin(w*x + p) + b*sin(v*x + q)", {"a": 2, "w": 310, "p": 1, "b": 1, "v": 770, "q": 2}, 0, 0.1),
    ("A*sin(a*x^2 + p)", {"A": 1, "a": 4000, "p": 0.5}, 0, 0.1),
    ("min(a*x, top)", {"a": 3e-4, "top": 0.21}, 0, 2000),
    ("where(x < x0, a + b*x, c)", {"x0": 1998, "a": -900, "b": 0.5, "c": 70}, 1950, 2020),
    ("c + a*max(0, x - m) + b*max(0, x - n)", {"c": 2, "a": 0.4, "m": 20, "b": -0.9, "n": 55}, 0, 80),
    ("a*max(0, x - x0)^n", {"a": 2e-4, "x0": 0.7, "n": 2}, 0, 3),
    ("a*b^x", {"a": 5e4, "b": 0.97}, 0, 120),
    ("s0 + K*x^n", {"s0": 12, "K": 0.8, "n": 0.55}, 0.01, 1000),
    ("lo + (hi - lo)*(1 + (l*x)^2)^((n - 1)/2)", {"lo": 0.5, "hi": 40, "l": 3, "n": 0.4}, 1e-3, 1e3),
    ("(a + b*x)/(1 + c*x + d*x^2)", {"a": 2, "b": 0.5, "c": -0.02, "d": 4e-4}, 0, 200),
]


def trial(text, truth, low, high, seed, n, is_bounded):
    """Our squared error over scipy's, and the seconds that ours took."""
    rng = np.random.default_rng(seed)
    x = np.exp(rng.uniform(*np.log([low, high]), n)) if 0 < 1e3 * low < high else rng.uniform(low, high, n)
    names = {name: sympy.Symbol(name) for name in ("x", *truth)}
    tools = {"max": sympy.Max, "min": sympy.Min, "where": lambda c, a, b: sympy.Piecewise((a, c), (b, True))}
    curve = sympy.lambdify(list(names.values()), sympy.sympify(text, names | tools), ["scipy", "numpy"])
    start = np.array(list(truth.values()), float)
    clean = curve(x, *start)
    y = clean + 0.03 * clean.std() * rng.standard_normal(n)
    theirs = least_squares(lambda shares: (curve(x, *(start * shares)) - y) / y.std(), np.ones(len(start)))

    bounds = {name: (0, None) if value > 0 else (None, 0) for name, value in truth.items() if is_bounded}
    began = time.perf_counter()
    found = Symbolic(text, bounds=bounds, intercept=False).fit(x, y).parameters
    seconds = time.perf_counter() - began
    ours = np.sum(((curve(x, *map(found.get, truth)) - y) / y.std()) ** 2)
    # Where scipy's best breaks a bound, the true values are the yardstick.
    is_fair = not is_bounded or (theirs.x > 0).all()
    return ours / (2 * theirs.cost if is_fair else np.sum(((clean - y) / y.std()) ** 2)), seconds


def main(curves, first_seed):
    """Fit each curve at four sizes, with and without its true signs as bounds."""
    cases = [(first_seed + i, n, b) for i, n in enumerate([30, 200, 200, 2000]) for b in (False, True)]
    ratios, seconds = np.array([[trial(*curve, *case) for case in cases] for curve in curves]).T
    for (text, *_), own in zip(curves, ratios.T, strict=True):
        if not (own < 1.02).all():
            print(f"{text}: {own.round(2)}")
    print(f"{np.sum(ratios < 1.02)} of {ratios.size} fits of {len(curves)} formulas are within 2% of scipy.")
    print(f"The median takes {np.median(seconds):.2f} s, and the longest {seconds.max():.1f} s.")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        main(CURVES, int(sys.argv[1]) if sys.argv[1:] else 0)
