"""All that is asked of formulaic. It is slow to import, so this module is imported on first use."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, check_limit
from tidydtms._formula.transforms import COUNTED_TRANSFORMS, COUNTS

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
