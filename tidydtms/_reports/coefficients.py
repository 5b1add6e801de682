"""What a model's coefficients say: their table, the tests of terms, and odds ratios."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._chain.data import plain
from tidydtms._core.arrays import Array
from tidydtms._core.errors import (
    DtmsError,
    FitWarning,
    InferenceWarning,
    agreeing,
    finite_number,
    listing,
    warn,
)
from tidydtms._core.labels import group_text, position
from tidydtms._fit.fit import Fit
from tidydtms._formula.design import Design
from tidydtms._models.logit import LogitFit
from tidydtms._models.protocols import parameter_rows
from tidydtms._tables.contrast import operand
from tidydtms._tables.intervals import RATIO, Estimates, support
from tidydtms._tables.joint import wald_if_possible
from tidydtms._tables.result import Schema, make_table, resolve
from tidydtms._verbs.tabulate import Rows, axis, cross, group_columns, select, stack_rows

# Differences between logits, which odds ratios and the test of the Markov assumption are made of.


def logit_fits(fit: Fit, verb: str) -> list[LogitFit]:
    fits = [one for one in fit.group_fits if isinstance(one, LogitFit)]
    if not fits:
        raise DtmsError(
            f"{verb} needs a formula, and a model with method='counts' has none. Fit one."
        )
    return fits


def log_odds(logit: LogitFit, change: Array, destinations: Array, against: int) -> Array:
    """[destination, parameter]: how a `change` of the design [column] moves their log odds."""
    parametrisation = logit.problem.parametrisation
    by_destination = (parametrisation.whitening.matrix @ change) @ parametrisation.expand(
        np.eye(len(logit.theta))
    )
    return np.asarray(by_destination[destinations] - by_destination[against])


def infinite(fit: Fit, logit: LogitFit, matrix: Array) -> Array:
    """[row]: whether separation leaves that sum of parameters without a finite estimate."""
    variance = np.einsum("ij,ij->i", matrix @ logit.bread, matrix) * fit.unit_weight
    return np.asarray(np.square(matrix @ logit.unidentified).sum(axis=1) > 9 * variance)


def coefficients(fit: Fit, level: float) -> pd.DataFrame:
    uncertainty, parts, estimates, values = fit.errors.uncertainty([]), [], [], []
    fits = zip(fit.group_fits, parameter_rows(fit.group_fits), strict=True)
    for number, (group_fit, rows) in enumerate(fits):
        if not isinstance(group_fit, LogitFit):
            raise DtmsError(
                "A model with method='counts' has no coefficients. Use probabilities()."
            )
        shown, matrix = group_fit.problem.parametrisation.report()
        parts.append(
            axis("destination", [fit.states.labels[i] for i in shown[:, 0]])
            | axis("term", [group_fit.design.names[i] for i in shown[:, 1]])
            | {"group": np.full(len(shown), number)}
        )
        estimates.append(matrix @ group_fit.theta)
        values.append(matrix @ uncertainty.values[rows])
        if not fit.has_error(dict(zip(fit.groups.by, fit.groups.keys[number], strict=True))):
            values[-1][:] = np.nan
        elif uncertainty.replicated:  # replicates say nothing of a coefficient that is infinite
            values[-1][infinite(fit, group_fit, matrix)] = np.nan
    keys = ("destination", "term", "group")[: 3 if fit.groups.by else 2]
    schema = Schema("coefficients", keys, fit.groups.by, level, fit.states.labels)
    labels = stack_rows(parts)
    numbers = labels.pop("group")
    if fit.groups.by:
        groups = [
            {name: plain(value) for name, value in by_values.items()}
            for by_values in fit.groups.values
        ]
        labels |= group_columns(
            [(group_text(by_values), by_values) for by_values in groups], numbers, schema
        )
    found = Estimates(np.concatenate(estimates), uncertainty.with_values(np.vstack(values)))
    return make_table(labels, [found], schema, support(len(found.values)))


# A Wald test of each term.


def anova(fit: Fit) -> pd.DataFrame:
    fits, result = logit_fits(fit, "anova()"), resolve(coefficients(fit, 0.95))
    tests, separated, first = [], [], 0
    for logit, values in zip(fits, fit.groups.values, strict=True):
        group = {"group": group_text(values)} if values else {}
        shown, matrix = logit.problem.parametrisation.report()
        unbounded = infinite(fit, logit, matrix)
        for term in (term for term in logit.design.terms if term.factors):
            name, rows = ":".join(term.factors), np.flatnonzero(np.isin(shown[:, 1], term.columns))
            if unbounded[rows].any():  # its huge error would pass for no evidence
                separated.append(name)
                rows = rows[:0]
            tests.append({"term": name, **group, **wald_if_possible(result.take(first + rows))})
        first += len(shown)
    if separated:
        names = dict.fromkeys(separated)
        warn(
            InferenceWarning,
            f"{listing(names)} {agreeing(names, 'has', 'each have')} an infinite coefficient, "
            "because some people never make some move. The Wald test of such a term is NaN, which "
            "may hide strong evidence or none. Compare `aic` with and without the term, or merge "
            "levels.",
        )
    return pd.DataFrame(tests)


# The odds ratio of each move against staying, for each covariate.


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
        names = dict.fromkeys(f"{term} on {a} -> {b}" for term, a, b in rows)
        warn(
            FitWarning,
            f"The odds ratio is NaN for {listing(names, 3)}. If the data does not determine it, or "
            "puts it at 0 or infinity, fit with penalty=1 or merge levels. If the term has a "
            "threshold that an increase of 1 does not cross, set `at` just below that threshold.",
        )
