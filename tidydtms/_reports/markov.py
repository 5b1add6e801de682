"""A test of the Markov assumption: does the state observed before tell anything more?

For each origin, each earlier state but the commonest gets an indicator, which acts while the subject is
in that origin. Whether gaps are bridged or not, a Markov chain gives all of them the coefficient 0.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct
from tidydtms._core.columns import column_names, get, to_numbers
from tidydtms._core.errors import DtmsError, DtmsWarning, listing, warn
from tidydtms._core.labels import TOTAL, States, free_name
from tidydtms._core.shards import Local, only
from tidydtms._fit.estimate import estimate
from tidydtms._fit.fit import Fit
from tidydtms._fit.plan import FitOptions, FitPlan
from tidydtms._fit.route import Route
from tidydtms._formula.formula import Scope
from tidydtms._models.protocols import parameter_rows
from tidydtms._panel.decoding import decode
from tidydtms._panel.reshape import read_rows
from tidydtms._reports.effects import infinite, log_odds, logit_fits
from tidydtms._tables.joint import wald_if_possible
from tidydtms._tables.result import Schema, make_table, resolve
from tidydtms._tables.rubin import Estimates
from tidydtms._tables.support import support

_FEWEST, _FEWEST_EXPECTED = 30, 5
"""Transitions that an indicator needs, and moves that it must expect for a destination to be tested."""


def markov_test(frame: pd.DataFrame, options: FitOptions, scope: Scope) -> pd.DataFrame:
    plan = FitPlan(frame, options, scope)
    if plan.formula is None or plan.columns.id is None:
        raise DtmsError(
            "markov_test() needs a formula, and an `id` that links each subject's rows."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DtmsWarning)  # the fit will give them
        history, counts, states = _histories(frame, plan)
    living, least = len(states.living), counts.sum(axis=-1).min(axis=0)
    tested = (least >= _FEWEST) & (least.argmax(axis=1)[:, None] != np.arange(living))
    if not tested.any():
        raise DtmsError(
            f"markov_test() needs a state that is left or kept at least {_FEWEST} times after each of two "
            "earlier states, and so subjects with three observations. There is none: merge states or groups."
        )
    name = free_name("previous_state", column_names(frame))
    origins = {f"{name}_of_{origin}": label for origin, label in enumerate(states.living)}
    terms = {
        (
            origin,
            before,
        ): f"I(({name} == {origin * living + before}) * (origin == {name}_of_{origin}))"
        for origin, before in np.argwhere(tested).tolist()
    }
    extended = replace(
        options, formula=" + ".join([options.formula, *terms.values()]), earlier=name
    )
    frame = frame.assign(**{name: history})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Separation", DtmsWarning)  # told below, where it matters
        plan = FitPlan(frame, extended, lambda wanted: origins.get(wanted) or scope(wanted))
        fit = estimate(Local(frame), plan, Route())
    return _tests(fit, terms, counts)


def _histories(frame: pd.DataFrame, plan: FitPlan) -> tuple[Array, Array, States]:
    """Each row's state and the one before, as one code; and the counts of pairs by [fit group, origin,
    state before, destination]."""
    frame = decode(frame, plan.columns, plan.codes)
    rows, states, panel = read_rows(Local(frame), plan.columns, plan.options.panel)
    pairs, living = only(rows).pairs(states, [], panel), len(states.living)
    later = np.flatnonzero(~pairs.last) + 1
    later = later[pairs.row[later] != pairs.row[later - 1]]
    origin, before, row = pairs.origin[later].astype(int), pairs.origin[later - 1], pairs.row[later]
    history = np.full(len(frame), np.nan)
    history[row] = origin * living + before

    counted = np.ones(len(row)) if pairs.copies is None else pairs.copies[later]
    for column in plan.roles.covariates.values():
        counted = counted * get(frame, column).notna().to_numpy()[row]
    if plan.roles.weights is not None:
        counted = counted * (
            to_numbers(get(frame, plan.roles.weights), plan.roles.weights)[row] > 0
        )
    by = [get(frame, plan.roles.covariates[name]).iloc[row] for name in plan.by]
    group = distinct([np.zeros(len(row), np.int8), *by])[0] if len(row) else row
    counts = np.zeros((group.max(initial=0) + 1, living, living, len(states.labels) + 1))
    np.add.at(counts, (group, origin, before, pairs.destination[later]), counted)
    used = counts.any(axis=(1, 2, 3))
    return history, counts[used | ~used.any(), ..., :-1], states


def _tests(fit: Fit, terms: dict[tuple[int, int], str], counts: Array) -> pd.DataFrame:
    """Of each indicator's effect on the log odds against the origin's commonest destination."""
    states, uncertainty = fit.states, fit.errors.uncertainty([])
    flows = counts.sum(axis=2, keepdims=True)
    expected = (
        counts.sum(axis=-1, keepdims=True) * flows / flows.sum(axis=-1, keepdims=True).clip(1)
    ).min(axis=0)
    fits, origins, estimates, shifts, extreme = logit_fits(fit, "markov_test()"), [], [], [], []
    for logit, rows in zip(fits, parameter_rows(fits), strict=True):
        columns = {"".join(name.split()): i for i, name in enumerate(logit.design.names)}
        for (origin, before), term in terms.items():
            frequent = expected[origin, before] * logit.allowed[origin]
            usual = int(frequent.argmax())
            moves = np.setdiff1d(np.flatnonzero(frequent >= _FEWEST_EXPECTED), [usual])
            change = np.eye(len(columns))[columns["".join(term.split())]]
            matrix = log_odds(logit, change, moves, usual)
            separated = infinite(fit, logit, matrix)
            extreme += [
                f"{states.move_text(origin, move)} after {states.living[before]}"
                for move in moves[separated]
            ]
            origins += [origin] * int((~separated).sum())
            estimates.append(matrix[~separated] @ logit.theta)
            shifts.append(matrix[~separated] @ uncertainty.values[rows])
    if extreme:
        warn(
            f"{listing(extreme)} never or always happens, unlike after other states. That speaks against "
            "the Markov assumption, but has no finite estimate and is left out of the test. Pass penalty=1."
        )
    found = Estimates(np.concatenate(estimates), uncertainty.with_values(np.vstack(shifts)))
    if not origins:
        raise DtmsError(
            "Moves are too rare for markov_test() to have anything to test. Merge states."
        )
    labels = {"number": np.arange(len(origins))}
    result = resolve(
        make_table(labels, [found], Schema("markov", ("number",)), support(len(origins)))
    )
    chosen = {label: np.equal(origins, i) for i, label in enumerate(states.living)}
    chosen[TOTAL] = np.ones(len(origins), dtype=bool)
    return pd.DataFrame(
        [
            {"origin": label, **wald_if_possible(result.take(np.flatnonzero(rows)))}
            for label, rows in chosen.items()
        ]
    )
