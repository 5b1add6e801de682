"""The odds ratio of each move against staying, for each covariate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._chain.data import plain
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, FitWarning, finite_number, listing, warn
from tidydtms._core.labels import group_text, position
from tidydtms._fit.fit import Fit
from tidydtms._formula.design import Design
from tidydtms._models.logit import LogitFit
from tidydtms._models.protocols import parameter_rows
from tidydtms._reports.effects import infinite, log_odds, logit_fits
from tidydtms._tables.contrast import operand
from tidydtms._tables.result import Schema, make_table
from tidydtms._tables.rubin import Estimates
from tidydtms._tables.support import RATIO, support
from tidydtms._verbs.tabulate import Rows, axis, cross, group_columns, select, stack_rows


class _Contrast(NamedTuple):
    term: str
    label: str
    top: float
    bottom: float


def odds_ratios(fit: Fit, at: Any, level: float) -> pd.DataFrame:
    fits, held = logit_fits(fit, "odds_ratios()"), _read_at(fit, at)
    uncertainty, parts, logs, shifts = fit.errors.uncertainty([]), [], [], []
    for number, (logit, rows) in enumerate(zip(fits, parameter_rows(fits), strict=True)):
        key = dict(zip(fit.groups.by, fit.groups.keys[number], strict=True))
        if all(held.get(name, value) == value for name, value in key.items()):
            for labels, matrix, levels in _log_odds_ratios(fit, logit, held):
                parts.append(labels | {"group": np.full(len(matrix), number)})
                logs.append(matrix @ logit.theta)
                known = all(fit.has_error(key | side) for side in levels)
                shifts.append(matrix @ uncertainty.values[rows] * (1 if known else np.nan))
    if not parts:
        raise DtmsError(
            "There is no odds ratio to give: the formula has no covariate, and age at most as "
            "categories. Use probabilities()."
        )
    labels = stack_rows(parts)
    order = np.lexsort(
        [
            pd.Index(fit.states.labels).get_indexer(pd.Index(labels[k]))
            for k in ("destination", "origin")
        ]
    )
    labels, estimate, values = (
        select(labels, order),
        np.exp(np.concatenate(logs))[order],
        np.vstack(shifts)[order],
    )
    _warn_of_unknown(labels, np.isnan(estimate))
    # Percentiles carry over to any scale. Other errors are those of the log, times the ratio.
    values = estimate[:, None] * (np.expm1(values) if uncertainty.bootstrapped else values)

    keys = ("origin", "destination", "term", "contrast", *["group"] * bool(fit.groups.by))
    schema = Schema("odds_ratios", keys, fit.groups.by, level, fit.states.labels)
    numbers, named = (
        labels.pop("group"),
        [{n: plain(v) for n, v in g.items()} for g in fit.groups.values],
    )
    if fit.groups.by:
        labels |= group_columns([(group_text(g), g) for g in named], numbers, schema)
    found = Estimates(estimate, uncertainty.with_values(values))
    return make_table(labels, [found], schema, support(len(estimate), RATIO, 0))


def _read_at(fit: Fit, at: Any) -> dict[str, float]:
    """With `age`, by default at its weighted mean."""
    if not isinstance(at, Mapping | None):
        raise DtmsError(
            f"`at` maps covariates, or age, to values, such as {{'age': 70}}, but is {at!r}."
        )
    cells, names = fit.starts.cells, ["age", *fit.covariates]
    held = {"age": float(np.average(cells["age"], weights=cells.weight))}
    given = {
        names[position("covariate in `at`:", name, names)]: value
        for name, value in (at or {}).items()
    }
    if any("age" in term.categorical for term in logit_fits(fit, "")[0].design.terms):
        held["age"] = float(cells["age"][np.abs(cells["age"] - held["age"]).argmin()])
    held["age"] = finite_number("age", given.pop("age", held["age"]))
    for name, value in given.items():
        held[name] = fit.covariates[name].store(value(held["age"]) if callable(value) else value)
    return held


def _contrasts(design: Design, held: Mapping[str, float]) -> Iterator[_Contrast]:
    """Each category against the first, and each number against one less."""
    with_age = [term for term in design.terms if "age" in term.variables]
    if with_age and not any("age" in term.categorical for term in with_age):
        yield _Contrast("age", "+1", held["age"] + 1, held["age"])
    for name, covariate in design.covariates.items():
        in_categories = any(name in term.categorical for term in design.terms)
        if covariate.categorical:
            first, *others = zip(covariate.levels, covariate.stored.tolist(), strict=True)
            for level, stored in others:
                yield _Contrast(name, f"{operand(level)} / {operand(first[0])}", stored, first[1])
            continue
        start = covariate.mean
        if (
            in_categories or len(covariate.levels) == 2
        ):  # a mean between two codes is nobody's value
            below = covariate.stored[covariate.stored < covariate.mean]
            start = float(below[-1]) if len(below) else start
        start = held.get(name, start)
        yield _Contrast(name, "+1", start + 1, start)


def _log_odds_ratios(
    fit: Fit, logit: LogitFit, held: Mapping[str, float]
) -> Iterator[tuple[Rows, Array, list[dict[str, float]]]]:
    """Labels; their matrix [row, parameter], NaN where the data gives no estimate; and the two sides."""
    states, parametrisation = fit.states, logit.problem.parametrisation
    for contrast in _contrasts(logit.design, held):
        sides = [{**held, contrast.term: value} for value in (contrast.top, contrast.bottom)]
        top, bottom = (_design_at(logit.design, side) for side in sides)
        covered = parametrisation.covers(top - bottom)[0]
        flat = np.array_equal(
            top, bottom
        )  # as beside a threshold, where 1 would pass for no effect
        for origin, allowed in enumerate(logit.allowed):
            moves = np.flatnonzero(allowed & allowed[origin] & (np.arange(len(allowed)) != origin))
            if len(moves):
                matrix = log_odds(logit, (top - bottom)[0, origin], moves, origin)
                matrix[infinite(fit, logit, matrix) | ~covered[origin] | flat] = np.nan
                same = axis("origin", [states.living[origin]]) | axis("term", [contrast.term])
                destinations = axis("destination", [states.labels[move] for move in moves])
                yield cross(same | axis("contrast", [contrast.label]), destinations), matrix, sides


def _design_at(design: Design, values: Mapping[str, float]) -> Array:
    """[1, origin, column]"""
    settings = {name: np.array([[value]]) for name, value in values.items() if name != "age"}
    return next(design.on_grid(np.array([values["age"]]), settings, 1))


def _warn_of_unknown(labels: Rows, unknown: Array) -> None:
    if unknown.any():
        rows = zip(
            *(labels[key][unknown] for key in ("term", "origin", "destination")), strict=True
        )
        named = listing(dict.fromkeys(f"{term} on {a} -> {b}" for term, a, b in rows), 3)
        warn(
            FitWarning,
            f"The odds ratio of {named} is NaN. The data does not determine it, or puts it at 0 or infinity: "
            "fit with penalty=1, or merge levels. Or its term has a threshold that one more does not "
            "cross: set `at` just below that.",
        )
