"""The way from a frame to a fit. Each step maps over the pieces of the data and reduces."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.columns import find
from tidydtms._core.errors import DtmsError, check_limit, finite_number, warn
from tidydtms._core.labels import as_list, group_text
from tidydtms._core.shards import Local, Shards
from tidydtms._fit.clustering import FitGroups, cluster_errors
from tidydtms._fit.fit import Ages, Fit, FitOptions, level_values
from tidydtms._formula.design import FEWER_TERMS, check_size, learn_design
from tidydtms._formula.formula import OWN_WORDS, Formula, Scope, read_formula
from tidydtms._models.empirical import Bands, fit_empirical
from tidydtms._models.logit import fit_logit
from tidydtms._models.protocols import GroupFit, GroupLikelihood
from tidydtms._panel.audit import Audit
from tidydtms._panel.options import Columns, find_columns
from tidydtms._panel.reshape import reshape, sum_ledgers
from tidydtms._sample.cells import Cells, merge
from tidydtms._sample.covariates import Covariate, describe, harmonise
from tidydtms._sample.moves import allowed_moves, read_forbidden
from tidydtms._sample.sample import Roles, Sample, collapse

_MOST_GATHERED = 4_000_000


class FitPlan:
    """What a fit will read, settled from the names of the columns alone."""

    def __init__(self, schema: pd.DataFrame, options: FitOptions, scope: Scope) -> None:
        options.check()
        self.options = options
        self.columns = find_columns(schema, options.panel)
        self.formula: Formula | None = None
        if options.method == "logit":
            self.formula = read_formula(options.formula, schema, self.columns, scope)
        terms = {} if self.formula is None else self.formula.columns
        by = _read_by(schema, options.by, self.columns, terms)
        self.by = tuple(by)
        weights, cluster, strata = (
            None
            if (name := getattr(options, role)) is None
            else find(schema, name, f"Check `{role}`.")
            for role in ("weights", "cluster", "strata")
        )
        self.roles = Roles(
            by | terms, weights, None if cluster == self.columns.id else cluster, strata
        )

    @property
    def names(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.columns.names, *self.roles.names]))


def _read_by(
    schema: pd.DataFrame, by: Any, columns: Columns, terms: Mapping[str, Hashable]
) -> dict[str, Hashable]:
    if isinstance(by, Mapping):
        raise DtmsError(
            "`by` in fit() takes column names. Choose values in the verbs' `by` or `at`."
        )
    found = {str(name): find(schema, name, "Check `by`.") for name in as_list(by)}
    for name, column in found.items():
        if name in OWN_WORDS or column in (columns.age, columns.state, columns.origin):
            raise DtmsError(f"`by` cannot be {name!r}: each fit needs all ages and all states.")
        if column in terms.values():
            raise DtmsError(
                f"{name!r} is both in `by` and in the formula, but is constant within each fit. "
                "Take it out of one of them."
            )
    return found


def estimate(frames: Shards[pd.DataFrame], plan: FitPlan) -> Fit:
    options, formula = plan.options, plan.formula
    samples, audit = _collect_sample(frames, plan)
    ages = _observed_ages(samples, audit.spacing.step, options.grid)
    covariates = {
        name: describe(
            samples,
            name,
            column,
            categorical=name in plan.by or (formula is not None and name in formula.wrapped),
            in_full=formula is not None and name in formula.learned,
        )
        for name, column in plan.roles.covariates.items()
    }
    samples = samples.map(harmonise, list(covariates.values()))
    cells = _gathered(samples)
    keys = _group_keys(cells, plan.by)
    labels = [group_text(values) for values in level_values(covariates, plan.by, keys)]
    groups = FitGroups(plan.by, keys, labels)
    group_fits, likelihoods = _fit_groups(cells, groups, plan, covariates, audit, ages)
    found = cluster_errors(
        samples, groups, group_fits, likelihoods, plan.options, covariates, audit, ages
    )
    return Fit(
        options=options,
        formula=None if formula is None else formula.text,
        audit=audit,
        ages=ages,
        covariates=covariates,
        by=plan.by,
        keys=keys,
        group_fits=group_fits,
        delta=found.errors,
        errors=found.errors,
        inference=found.description,
        likelihoods=likelihoods,
        cluster_scores=found.cluster_scores,
    )


def _collect_sample(frames: Shards[pd.DataFrame], plan: FitPlan) -> tuple[Shards[Sample], Audit]:
    compared = [*plan.roles.names, *filter(None, [plan.columns.counts])]
    reshaped = reshape(frames, plan.columns, plan.options.panel, compared, plan.formula is not None)
    samples = reshaped.pairs.map(collapse, plan.roles).keep()
    ledgers = samples.collect(attrgetter("ledger", "missing"))
    audit = replace(reshaped.audit, ledger=sum_ledgers(ledger for ledger, _ in ledgers))
    audit.check_not_empty()
    if count := audit.ledger["pairs incomplete"]:
        missing: Counter[Hashable] = sum((own for _, own in ledgers), Counter())
        warn(
            f"{count:,} of {audit.ledger['pairs']:,} transitions were dropped for a missing value at "
            f"their start, in {', '.join(f'{name!r} ({n:,})' for name, n in missing.items())}. "
            "Fill these in to keep them."
        )
    return samples, audit


def _age_extent(sample: Sample, step: float) -> tuple[float, float, bool] | None:
    """The youngest start, the oldest end, and whether all starts are whole steps apart."""
    if not len(sample.cells):
        return None
    youngest = float(sample.start_ages[0])
    return youngest, sample.oldest, _on_grid(sample.start_ages, youngest, step)


def _on_grid(ages: Array, first: float, step: float) -> bool:
    steps = (ages - first) / step
    return bool((np.abs(steps - steps.round()) < 1e-3).all())


def _observed_ages(samples: Shards[Sample], step: float, grid: Mapping[str, Any]) -> Ages:
    young, old, even = zip(*filter(None, samples.collect(_age_extent, step)), strict=True)
    youngest = min(young)
    ragged = not (all(even) and _on_grid(np.array(young), youngest, step))
    base, slack = (float(np.floor(youngest)), 1e-9) if ragged else (youngest, 1e-3 * step)
    ages = Ages(base, youngest, max(old), slack)
    first, last = (
        default if grid.get(name) is None else finite_number(name, grid[name])
        for name, default in (("base_age", ages.base), ("exit_age", ages.oldest))
    )
    way_out = f"Ages run from {first:g} to {last:g}. Use a longer `step`, or check the ages."
    check_limit("intervals", np.floor((last - first) / step), way_out)
    return ages


def _gathered(samples: Shards[Sample]) -> Shards[Cells]:
    """The cells, brought into this process unless they are nearly as many as the transitions."""
    cells = samples.map(attrgetter("cells"))
    if isinstance(cells, Local):
        return cells
    count, transitions = np.sum(cells.collect(lambda c: (len(c), c.count.sum())), axis=0)
    if count > min(_MOST_GATHERED, transitions / 2):
        return cells
    return Local(merge(cells.collect(lambda piece: piece)))


def _group_keys(cells: Shards[Cells], by: Sequence[str]) -> Array:
    if not by:
        return np.empty((1, 0))
    margin = merge(cells.collect(Cells.margin, by))
    check_limit("groups", len(margin), "Name fewer or coarser columns in `by`.")
    return np.unique(np.column_stack([margin[name] for name in by]).astype(float), axis=0)


def _fit_groups(
    cells: Shards[Cells],
    groups: FitGroups,
    plan: FitPlan,
    covariates: dict[str, Covariate],
    audit: Audit,
    ages: Ages,
) -> tuple[list[GroupFit], list[GroupLikelihood] | None]:
    states, spacing, fits = audit.states, audit.spacing, len(groups.keys)
    forbidden = read_forbidden(plan.options.forbid, states)
    if plan.formula is not None:
        check_size(plan.formula, covariates, states, fits)
    group_fits: list[GroupFit] = []
    likelihoods: list[GroupLikelihood] = []
    for number, label in enumerate(groups.labels):
        where = f" in group {label!r}" if groups.by else ""
        own = cells.map(groups.select, number)
        allowed = allowed_moves(own, states, forbidden, where)
        if plan.formula is None:
            first = plan.options.grid.get("base_age")
            bands = Bands(ages.base if first is None else first, spacing.step, ages.slack)
            group_fits.append(fit_empirical(own, states, bands, allowed))
            likelihoods += [group_fits[-1].bind(own.piece)] if isinstance(own, Local) else []
            check_limit(
                "parameters",
                sum(len(group_fit.unidentified) for group_fit in group_fits),
                "Use fewer groups.",
            )
        else:
            design, x = learn_design(plan.formula, covariates, states, own)
            check_limit(
                "parameters", len(design.names) * (len(states.labels) - 1) * fits, FEWER_TERMS
            )
            group_fit, with_cells = fit_logit(own, design, x, spacing, allowed, where)
            group_fits.append(group_fit)
            likelihoods += [] if with_cells is None else [with_cells]
    return group_fits, likelihoods or None
