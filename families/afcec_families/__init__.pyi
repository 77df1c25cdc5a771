# The public names. They load on first use, so that a quadratic does not wait for sympy.
from .polynomial import Cubic as Cubic
from .polynomial import Linear as Linear
from .polynomial import Polynomial as Polynomial
from .polynomial import Quadratic as Quadratic
from .sphere import Sphere as Sphere
from .spline import Spline as Spline
from .symbolic import Implicit as Implicit
from .symbolic import Parametric as Parametric
from .symbolic import Symbolic as Symbolic
