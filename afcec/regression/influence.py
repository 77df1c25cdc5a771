"""What a fit's estimates hinge on: a single row, or the choice of its errors."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from afcec._arrays import Array, Indices, finite
from afcec._notes import Note
from afcec.family import FitError, FittedFunction, FunctionFamily
from afcec.family.derivatives import jacobian, named_gradients, named_values
from afcec.regression.component import RegressionComponent
from afcec.regression.diagnostics import RARE

# In standard errors: a change that is worth telling.
_SEVERAL = 3.0


def on_influence(curve: RegressionComponent, label: int, X: Array, numbers: Indices) -> Iterator[Note]:
    """`X` holds all the rows of one curve, and `numbers` their places in the user's table."""
    law, family, function = curve._law, curve.family, curve.function
    is_plain = not curve.spreads and len(curve.dependent_axes) == 1 and function.family.is_exact
    if not is_plain or len(X) < function.n_parameters + 3 or family.effort < 1:
        return
    U, observed = curve._split(X)
    y, values, moved, row = observed.y[0], curve._values(U), "", None
    is_measured = not (law.law.is_discrete or law.recording.is_censored or law.is_absolute)
    with np.errstate(all="ignore"), suppress(FitError):
        residuals, precisions = law.working(curve._scatter[None], observed, values)
        if is_measured and (law.is_reweighted or curve.autocorrelation):
            squares = family.fit(U, y)
            moved, function = _if_far(curve, squares, U, y), squares if curve.autocorrelation else function
        row = _deciding_row(family, function, U, (values + residuals)[0, 0], precisions[0, 0])
    if row is not None:
        text = (
            f"Row {numbers[row]} decides the fit of {{clusters}}: it lies far from the curve of the other "
            "rows, and moves that by several standard errors. Drop it if the formula does not apply there."
        )
        yield Note("influential", text, [label])
    if moved:
        errors = "correlated" if curve.autocorrelation else law.law.name
        text = f"The estimates of {{clusters}} rest on its {errors} errors. Least squares gives {moved}."
        yield Note("least-squares", text, [label], warns=False)


def _deciding_row(
    family: FunctionFamily, function: FittedFunction, U: Array, y: Array, precisions: Array
) -> int | None:
    """An outlier by Bonferroni's test that also moves the curve. A fit without it confirms that."""
    from scipy.special import fdtrc

    roots, n = np.sqrt(precisions), len(y)
    design, z = finite(jacobian(function, U) * roots[:, None]), finite((y - function(U)) * roots)
    leverages, dof = np.sum(np.linalg.qr(design)[0] ** 2, axis=1), n - design.shape[1] - 1

    def decides(saved: Array, squared_shift: Array) -> Array:
        variance = np.maximum(z @ z - saved, 0) / dof
        return (n * fdtrc(1, dof, saved / variance) < RARE) & (squared_shift > _SEVERAL**2 * variance)  # type: ignore[no-any-return]

    # A row that the curve has bent to meet exactly leaves no residual to judge it by.
    saved = z**2 / (1 - leverages)
    is_suspect = decides(saved, saved * leverages / (1 - leverages)) | (leverages > 1 - RARE)
    for row in np.flatnonzero(is_suspect)[:2].tolist() if z.any() else ():
        others = np.arange(n) != row
        left = finite((y - family.fit(U[others], y[others], precisions[others])(U)) * roots)
        if decides(z @ z - left[others] @ left[others], np.sum((z - left)[others] ** 2)):
            return row  # type: ignore[no-any-return]
    return None


def _if_far(curve: RegressionComponent, squares: FittedFunction, U: Array, y: Array) -> str:
    """The estimates of least squares as text, if one lies several of either's errors from the curve's."""
    variables, design = curve._names(curve.explanatory_axes), jacobian(squares, U)
    ours, theirs = named_values(curve.function, variables), named_values(squares, variables)
    if squares.family.roughness(U.shape[1]) is not None or ours.keys() != theirs.keys():
        return ""
    units = np.hypot.reduce(design, axis=0) + 1e-300
    deviation = np.sqrt(np.nansum((y - squares(U)) ** 2) / (len(y) - len(units)))
    loadings = named_gradients(squares, variables) / units @ np.linalg.pinv(design / units)
    errors = deviation * np.hypot.reduce(loadings, axis=1)
    gaps = np.array([ours[name] - theirs[name] for name in ours])
    cells = (
        f"{name} = {value:.4g} ± {error:.2g}"
        for (name, value), error in zip(theirs.items(), errors, strict=True)
    )
    return ", ".join(cells) * bool(
        (np.abs(gaps) > _SEVERAL * np.minimum(errors, curve._known.std_errors)).any()
    )
