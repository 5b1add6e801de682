"""The way from a frame to a fit. Each step maps over the pieces of the data and reduces."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._core.ages import TOLERANCE, Lattice
from tidydtms._core.arrays import Array, keep_freed_memory
from tidydtms._core.columns import get, is_confirmed, warn_of_codes
from tidydtms._core.errors import (
    DataWarning,
    InferenceWarning,
    agreeing,
    check_limit,
    counted,
    finite_number,
    listing,
    warn,
)
from tidydtms._core.labels import as_list, group_text
from tidydtms._core.shards import Shards, only
from tidydtms._fit.bootstrap import with_replicate_weights
from tidydtms._fit.fit import Ages, Fit
from tidydtms._fit.plan import FitOptions, FitPlan
from tidydtms._formula.design import FEWER_TERMS, check_size, learn_design
from tidydtms._inference.delta import DeltaErrors, Sandwich
from tidydtms._inference.scores import ClusterScores
from tidydtms._models.empirical import Intervals, fit_empirical
from tidydtms._models.logit import fit_logit
from tidydtms._models.protocols import GroupFit, GroupLikelihood
from tidydtms._panel.audit import Audit
from tidydtms._panel.decoding import decode
from tidydtms._panel.reshape import reshape, sum_ledgers
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import Cells, allowed_moves, join, read_forbidden
from tidydtms._sample.covariates import Covariate, describe, harmonise
from tidydtms._sample.groups import (
    FitGroups,
    check_sizes,
    find_groups,
    settle_strata,
    within_one_cluster,
)
from tidydtms._sample.sample import Sample, collapse
from tidydtms._sample.starts import People, Starts

# The steps of a fit that depend on where its data lives. `_dask/route.py` has the other route.


@dataclass(frozen=True)
class Fitted:
    """What the errors are computed from, beside the sample."""

    groups: FitGroups
    fits: Sequence[GroupFit]
    sizes: Array
    """[stratum]: the number of clusters."""
    clustered: bool
    start_keys: list[str]
    """The columns that tell start cells apart."""
    lattice: Lattice
    """The fit's default grid."""
    initial_ages: list[float]
    """Its default window for initial shares, if it has one."""

    @property
    def living(self) -> int:
        return len(self.fits[0].allowed)

    def cluster_scores(
        self, sample: Sample, likelihoods: Sequence[GroupLikelihood], start: Array, starts: Starts
    ) -> ClusterScores:
        members = [self.groups.members(sample.cells, group) for group in range(len(self.groups))]
        width = sum(len(fit.theta) for fit in self.fits)
        return ClusterScores(
            sample.clusters, likelihoods, members, start, self.sizes, width, len(starts.cells)
        )


class Retained(NamedTuple):
    """What a model keeps of its data."""

    starts: Starts
    sandwich: Sandwich | None
    likelihoods: Sequence[GroupLikelihood] | None
    cluster_scores: ClusterScores | None
    cells: Cells | None = None


class Route:
    """For a pandas frame: there is one piece, and the model keeps its cells and clusters."""

    def cells(self, samples: Shards[Sample]) -> Shards[Cells]:
        """The cells on which the likelihood is maximised."""
        return samples.map(attrgetter("cells"))

    def retain(
        self,
        samples: Shards[Sample],
        likelihoods: Sequence[Shards[GroupLikelihood]],
        fitted: Fitted,
    ) -> Retained:
        sample, kept = only(samples), [only(likelihood) for likelihood in likelihoods]
        cells, start = sample.cells.regroup(fitted.start_keys)
        starts = Starts(cells, fitted.living, fitted.lattice)
        scores = fitted.cluster_scores(sample, kept, start, starts)
        sandwich = Sandwich(scores, scores.score_sums(), fitted.sizes) if fitted.clustered else None
        return Retained(starts, sandwich, kept, scores, sample.cells)


def estimate(frames: Shards[pd.DataFrame], plan: FitPlan, route: Route) -> Fit:
    keep_freed_memory()
    options = plan.options
    samples, audit = _collect_sample(frames, plan)
    ages = _observed_ages(samples, audit.spacing, options.grid)
    covariates = _describe_covariates(samples, plan)
    for name, covariate in covariates.items():
        if not is_confirmed(options.panel.get("missing"), name):
            warn_of_codes(
                name, covariate.levels if covariate.kind == "category" else covariate.stored
            )
    samples = samples.map(harmonise, list(covariates.values()))
    cells = route.cells(samples)
    groups = find_groups(cells, plan.by, covariates)
    fits, likelihoods = _fit_groups(cells, groups, plan, covariates, audit, ages)

    replicated = options.replicates is not None
    samples, strata = settle_strata(samples, groups, named=options.strata is not None or replicated)
    clustered = options.cov == "cluster" and not replicated
    if clustered:
        check_sizes(strata, options.strata, options.cluster is not None)
    sizes = np.array(list(strata.values()), dtype=float)
    narrowing = [name for name, covariate in covariates.items() if covariate.narrows]
    start_keys = ["origin", "age", *narrowing]
    if narrowing:
        extents = cells.collect(Cells.extent, narrowing, audit.spacing.step)
        ages = replace(ages, by_category=join(extents))
    window = as_list(options.grid.get("initial_ages"))
    fitted = Fitted(groups, fits, sizes, clustered, start_keys, ages.grid, window)
    retained = route.retain(samples, likelihoods, fitted)
    errors = DeltaErrors.of(fits, retained.starts, retained.sandwich)
    fit = Fit(
        options=options,
        formula=None if plan.formula is None else plan.formula.text,
        audit=audit,
        ages=ages,
        covariates=covariates,
        groups=groups,
        group_fits=fits,
        delta=errors,
        errors=errors,
        inference=_describe_errors(options, sizes),
        likelihoods=retained.likelihoods,
        cluster_scores=retained.cluster_scores,
        in_one_cluster=[] if options.cov == "model" else _in_one_cluster(samples, plan, covariates),
        people=_people(retained, len(narrowing) == len(covariates)),
    )
    return with_replicate_weights(fit, only(samples)) if replicated else fit


def _people(retained: Retained, all_narrow: bool) -> People | None:
    if all_narrow:
        return People(retained.starts.cells, None)
    if retained.cells is None or retained.cluster_scores is None:
        return None
    return People(retained.cells, retained.cluster_scores.start)


def _in_one_cluster(
    samples: Shards[Sample], plan: FitPlan, covariates: Mapping[str, Covariate]
) -> list[dict[str, float]]:
    """The groups, and the categories of terms within them, that have no error for that reason."""
    terms = [] if plan.formula is None else map(plan.formula.variables, plan.formula.terms)
    categories = [[n for n in term if n in covariates and covariates[n].narrows] for term in terms]
    sets = dict.fromkeys((*plan.by, *names) for names in [[], *categories])
    found = within_one_cluster(samples, [names for names in sets if names])
    if found:
        labels = (group_text({n: covariates[n].level(v) for n, v in one.items()}) for one in found)
        warn(
            InferenceWarning,
            f"All transitions with {listing(labels)} lie in one cluster{agreeing(found, '', ' each')}, "
            "so their sampling error cannot be estimated. Results for such a level have NaN errors, "
            "and the errors of its coefficients are too small. Merge it with another level.",
        )
    return found


def _collect_sample(frames: Shards[pd.DataFrame], plan: FitPlan) -> tuple[Shards[Sample], Audit]:
    compared = [*plan.roles.names, *filter(None, [plan.columns.counts])]
    if plan.codes or plan.columns.id_parts or plan.columns.birth is not None:
        frames = frames.map(decode, plan.columns, plan.codes).keep()
    reshaped = reshape(
        frames,
        plan.columns,
        plan.options.panel,
        compared,
        plan.formula is not None,
        plan.roles.weights,
    )
    pairs, earlier = reshaped.pairs, plan.options.earlier
    if earlier is not None:
        pairs = pairs.map(
            lambda p: p.without(get(p.frame, earlier).isna().to_numpy()[p.row], "first")
        )
    samples = pairs.map(collapse, plan.roles).keep()
    ledgers = samples.collect(attrgetter("ledger", "missing"))
    audit = replace(reshaped.audit, ledger=sum_ledgers(ledger for ledger, _ in ledgers))
    audit.check_not_empty()
    count = audit.ledger["pairs incomplete"]
    if count:
        missing: Counter[Hashable] = sum((by_column for _, by_column in ledgers), Counter())
        warn(
            DataWarning,
            f"{count:,} of {counted(audit.ledger['pairs'], 'transition')} "
            f"{agreeing(count, 'was', 'were')} dropped for a missing value at the start, in "
            f"{', '.join(f'{name!r} ({n:,})' for name, n in missing.items())}. "
            f"{audit.uneven_loss('incomplete')}Fill in the values to keep the transitions.",
        )
    uneven = audit.uneven_loss("weightless")
    if uneven:
        count = audit.ledger["pairs weightless"]
        warn(
            DataWarning,
            f"{counted(count, 'transition has', 'transitions have')} a weight of 0 at the start. "
            f"{uneven}Unless those subjects are outside the population, use `weights` that do not "
            "depend on what happens later, such as the weights at entry.",
        )
    return samples, audit


def _observed_ages(samples: Shards[Sample], spacing: Spacing, grid: Mapping[str, Any]) -> Ages:
    lattice = spacing.lattice

    def extent(sample: Sample) -> tuple[Array, float, bool]:
        first = sample.start_ages[:1]
        return (
            first,
            sample.oldest,
            not len(first) or lattice.through(first[0]).holds(sample.start_ages),
        )

    firsts, ends, regular = zip(*samples.collect(extent), strict=True)
    youngest, oldest = float(np.concatenate(firsts).min()), float(np.nanmax(ends))
    on_lattice = all(regular) and lattice.through(youngest).holds(np.concatenate(firsts))
    base = youngest if on_lattice and not spacing.completed else float(np.floor(youngest))
    first, last = (
        default if grid.get(name) is None else finite_number(name, grid[name])
        for name, default in (("base_age", base), ("exit_age", oldest))
    )
    way_out = f"Ages run from {first:g} to {last:g}. Use a longer `step`, or check the ages."
    check_limit("intervals", np.floor((last - first) / lattice.step), way_out)
    tolerance = max(lattice.tolerance, TOLERANCE * lattice.step) if on_lattice else 0
    observed = replace(lattice, tolerance=tolerance).through(base)
    return Ages(observed, observed.through(observed.typed(first)), youngest, oldest)


def _describe_covariates(samples: Shards[Sample], plan: FitPlan) -> dict[str, Covariate]:
    wrapped, learned = (plan.formula.wrapped, plan.formula.learned) if plan.formula else ((), ())
    categorical = {*plan.by, *wrapped}
    return {
        name: describe(samples, name, column, name in categorical, in_full=name in learned)
        for name, column in plan.roles.covariates.items()
    }


def _fit_groups(
    cells: Shards[Cells],
    groups: FitGroups,
    plan: FitPlan,
    covariates: dict[str, Covariate],
    audit: Audit,
    ages: Ages,
) -> tuple[list[GroupFit], list[Shards[GroupLikelihood]]]:
    states, formula = audit.states, plan.formula
    forbidden = read_forbidden(plan.options.forbid, states)
    if formula is not None:
        check_size(formula, covariates, states, len(groups))
    fits: list[GroupFit] = []
    likelihoods: list[Shards[GroupLikelihood]] = []
    for group, label in enumerate(groups.labels):
        where = f" in group {label!r}" if groups.by else ""
        members = cells.map(groups.select, group)
        allowed = allowed_moves(members, states, forbidden, where)
        if formula is None:
            fits.append(fit_empirical(members, states, _intervals(ages, audit.spacing), allowed))
            likelihoods.append(members.map(fits[-1].bind))
            check_limit("parameters", sum(len(fit.theta) for fit in fits), "Use fewer groups.")
        else:
            design, x = learn_design(formula, covariates, states, members)
            width = len(design.names) * (len(states.labels) - 1)
            check_limit("parameters", width * len(groups), FEWER_TERMS)
            fit, likelihood = fit_logit(
                members, design, x, audit.spacing, allowed, plan.options.penalty, where
            )
            fits.append(fit)
            likelihoods.append(likelihood)
    return fits, likelihoods


def _intervals(ages: Ages, spacing: Spacing) -> Intervals:
    if not spacing.completed:
        return Intervals(ages.grid, None)
    mean_start = 0 if ages.grid.tolerance else max(spacing.step - 1, 0) / 2
    return Intervals(ages.grid.through(ages.youngest), mean_start)


def _describe_errors(options: FitOptions, sizes: Array) -> str:
    if options.cov == "model":
        return "inverse information"
    named = "" if options.cluster is None else f" of {options.cluster}"
    strata = "" if options.strata is None else f" in {len(sizes):,} strata of {options.strata}"
    return f"sandwich, {sizes.sum():,.0f} clusters{named}{strata}"
