"""All that is asked of formulaic. It is slow to import, so this module is imported on first use."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS, stateful_transform

from tidydtms._core.arrays import Array, weighted_quantile
from tidydtms._core.errors import DtmsError, check_limit

# formulaic's learning transforms, taught by counts.
#
# A design is built on collapsed cells, but knots, centres and scales must be those of the
# transitions. These stand-ins weigh each row by the number of transitions behind it.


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


BUILT_IN = list(TRANSFORMS)


def parse(text: str) -> tuple[Any, list[str]]:
    """A specification that has seen no data yet, and the formula's tokens."""
    try:
        spec: Any = formulaic.ModelSpec.from_spec(text, output="numpy", na_action="ignore")
    except (FormulaicError, SyntaxError) as error:
        raise DtmsError(
            f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} "
            "Put column names with spaces or signs in `backticks`."
        ) from error
    if not isinstance(spec, formulaic.ModelSpec):
        raise DtmsError(
            f"The formula {text!r} must be one right-hand side, without `~` or `|`: the outcome is "
            "always the next state."
        )
    return spec, [token.token for token in tokenize(text)]


def factors(term: Any) -> dict[str, bool]:
    """A term's factors, and whether each is a bare name as opposed to Python code."""
    methods = {factor.expr: factor.eval_method.value for factor in term.factors}
    return {expr: method == "lookup" for expr, method in methods.items() if method != "literal"}


def is_categorical(spec: Any, factor: str) -> bool:
    return bool(spec.encoder_state[factor][0].value == "categorical")


def _exp10(x: Any) -> Any:
    """formulaic's own is x to the tenth power."""
    return np.power(10.0, x)


def _categories(values: Any, *args: Any, **options: Any) -> Any:
    """`C()`, which would build a column for each value of a continuous expression."""
    count = len(pd.unique(np.asarray(values)))
    check_limit("parameters", count, "C() makes one for each value: round the values first.")
    built_in: dict[str, Any] = TRANSFORMS
    return built_in["C"](values, *args, **options)


def evaluate(
    spec: Any, text: str, frame: pd.DataFrame, context: Mapping[str, Any], counts: Array | None
) -> Any:
    """The model matrix. `counts` is needed the first time, when transforms learn from the data."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            context = {
                **COUNTED_TRANSFORMS,
                "exp10": _exp10,
                "C": _categories,
                **context,
                COUNTS: counts,
            }
            return spec.get_model_matrix(frame, context=context)
    except DataMismatchWarning as error:
        raise DtmsError(
            f"The formula {text!r} makes a category of values that no transition starts with, so "
            f"nothing is known of them ({str(error).split('!')[0]}). Keep `base_age`, `exit_age` "
            "and `at` within the data, or use wider categories."
        ) from None
    except Exception as error:  # a formula is the user's code, and can raise anything
        raise DtmsError(f"The formula {text!r} failed: {error}") from error


def restrict(spec: Any, terms: Sequence[int]) -> Any:
    """A learned specification of just these terms, which keep their columns."""
    return spec.subset(formulaic.SimpleFormula([spec.terms[i] for i in terms], _ordering="none"))


def of_products(spec: Any, products: Sequence[Sequence[str]]) -> Any:
    """A specification of products of factors, as `spec` has learned them, with all their columns."""
    known = {factor.expr: factor for term in spec.terms for factor in term.factors}
    terms = [Term([known[factor] for factor in product]) for product in products]
    formula = formulaic.SimpleFormula(terms, _ordering="none")
    return spec.update(formula=formula, structure=None, ensure_full_rank=False)
