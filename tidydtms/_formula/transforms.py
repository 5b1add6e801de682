"""formulaic's learning transforms, taught by counts.

A design is built on collapsed cells, but knots, centres and scales must be those of the
transitions. These stand-ins weigh each row by the number of transitions behind it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from tidydtms._core.arrays import Array, weighted_quantile

COUNTS = "__counts__"
"""The name under which the context holds the counts while a design is learned."""
_THEIRS: dict[str, Any] = TRANSFORMS


def _bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    _state: Any = None,
    _context: Any = None,
) -> Any:
    """A B-spline that is extended beyond the data."""
    x = np.asarray(x, dtype=float)
    if df is not None and knots is None and df >= degree + include_intercept:
        if "inner" not in _state:
            low = x.min() if lower_bound is None else lower_bound
            high = x.max() if upper_bound is None else upper_bound
            inside = (x >= low) & (x <= high)
            shares = np.linspace(0, 1, df - degree - include_intercept + 2)[1:-1]
            _state["inner"] = weighted_quantile(
                x[inside], _context[COUNTS][inside], shares
            ).tolist()
        df, knots = None, _state["inner"]
    options = (df, knots, degree, include_intercept, lower_bound, upper_bound, extrapolation)
    return _THEIRS["bs"](x, *options, _state=_state)


def _cubic(name: str) -> Callable[..., Any]:
    def spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        """The basis sums to 1, so one column must give way to the intercept."""
        basis = _THEIRS[name](x, *args, _state=_state, **options)
        if options.get("constraints") is not None:
            return basis
        return FactorValues(basis, spans_intercept=True, drop_field=next(iter(basis)))

    return spline


def _scale(
    x: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    _state: Any = None,
    _context: Any = None,
) -> Any:
    x = np.asarray(x, dtype=float)
    if not _state:
        counts = _context[COUNTS]
        _state["center"] = np.average(x, axis=0, weights=counts) if center is True else center
        deviation = np.sqrt(counts @ (x - _state["center"]) ** 2 / (counts.sum() - ddof))
        _state["scale"] = deviation if scale is True else scale or 1
    return (x - _state["center"]) / _state["scale"]


def _center(x: Any, _state: Any = None, _context: Any = None) -> Any:
    return _scale(x, True, False, 1, _state, _context)


def _standardize(
    x: Any,
    center: bool = True,
    rescale: bool = True,
    ddof: float = 0,
    _state: Any = None,
    _context: Any = None,
) -> Any:
    return _scale(x, center, rescale, ddof, _state, _context)


def _poly(
    x: Any, degree: int = 1, raw: bool = False, _state: Any = None, _context: Any = None
) -> Any:
    """Polynomials that are orthonormal over the transitions."""
    if raw:
        return _THEIRS["poly"](x, degree, raw=True)
    x = np.asarray(x, dtype=float)
    powers: Array = np.vander(_scale(x, True, True, 0, _state, _context), degree + 1, True)
    if "mix" not in _state:
        triangle = np.linalg.qr(powers * np.sqrt(_context[COUNTS])[:, None], mode="r")
        _state["mix"] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    columns = powers @ _state["mix"][:, 1:]
    return FactorValues(columns, column_names=tuple(str(i + 1) for i in range(degree)))


_OURS: dict[str, Callable[..., Any]] = {
    "bs": _bs,
    "center": _center,
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    **{name: _cubic(name) for name in ("cr", "cs", "cc")},
}
COUNTED_TRANSFORMS = {name: stateful_transform(function) for name, function in _OURS.items()}
