"""`average`: each group as a mixture of people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._chain.data import ChainData, Group, Members, Variation
from tidydtms._chain.evaluation import cohort_probabilities
from tidydtms._chain.grid import Grid
from tidydtms._chain.population import Population, observed, supplied
from tidydtms._chain.profiles import Profile, Profiles, Shares, one_chain_each, usual_shares
from tidydtms._core.arrays import Array, Matrix, blocks, ratio
from tidydtms._core.errors import DtmsError, check_choice, check_limit
from tidydtms._core.uncertainty import Uncertainty
from tidydtms._fit.fit import Fit
from tidydtms._models.logit import LogitFit, warn_of_arbitrary
from tidydtms._models.protocols import parameter_rows

_ENTRIES = 1 << 21


def averaged(
    fit: Fit, profiles: Profiles, grid: Grid, ages: Array, options: Mapping[str, Any]
) -> tuple[list[Group], Uncertainty]:
    average = options["average"]
    if isinstance(average, pd.DataFrame):
        populations = [supplied(fit, profiles, average)] * len(profiles.groups)
        if populations[0].shares.shape[1] > 1 and options.get("initial") is not None:
            raise DtmsError("Give `initial`, or a column 'state' in `average`, but not both.")
    else:
        check_choice("average", average, ("group", "sample"))
        populations = observed(fit, profiles, grid, average)
    way_out = "Round continuous covariates, narrow `initial_ages`, or ask for fewer groups."
    check_limit("kinds of people", sum(map(len, populations)), way_out)

    cohorts: list[Members] = []
    if profiles.free:
        pairs = zip(profiles.groups, populations, strict=True)
        cohorts = [_members(fit, profiles, profile, people, ages) for profile, people in pairs]
    shares, uncertainty = _shares(fit, profiles, grid, populations, cohorts)
    if not profiles.free:  # all of a group share one chain
        alike = [_as_one(one, uncertainty.replicated) for one in shares]
        return one_chain_each(fit, profiles, ages, alike, uncertainty), uncertainty

    rows, groups = parameter_rows(fit.group_fits), []
    chain = ChainData(fit.states, grid.edges, grid.close, ())
    for profile, members, (initial, shifts) in zip(profiles.groups, cohorts, shares, strict=True):
        parametrisation = _logit(fit, profile).problem.parametrisation
        of_terms = parametrisation.expand(uncertainty.values[rows[profile.fit_group]]).swapaxes(
            0, 1
        )
        members = replace(
            members, initial=initial, coefficient_errors=of_terms, share_errors=shifts
        )
        nothing_shared = Variation(members.basis[..., :0], np.zeros(shifts.shape[1:]))
        unknown: Any = None if members.undetermined is None else members.undetermined.any(axis=0)
        cohort = cohort_probabilities(chain, members), initial.sum(axis=0)
        group = Group(profile.label, profile.values, *cohort, nothing_shared)
        groups.append(replace(group, undetermined=unknown, members=members))
    return groups, uncertainty


def _logit(fit: Fit, profile: Profile) -> LogitFit:
    group_fit = fit.group_fits[profile.fit_group]
    assert isinstance(group_fit, LogitFit)  # no other has covariates to average over
    return group_fit


def _shares(
    fit: Fit, profiles: Profiles, grid: Grid, populations: list[Population], cohorts: list[Members]
) -> tuple[list[Shares], Uncertainty]:
    """For each group, [member, living state]."""
    first = populations[0]
    if first.counted is not None:
        put_into: dict[Population, list[Members]] = {people: [] for people in populations}
        for people, members in zip(populations, cohorts, strict=False):
            put_into[people].append(members)
        shifts, uncertainty = composition_errors(fit, put_into)
        fixed = np.ones(1) if grid.initial is None else grid.initial
        return [
            Shares(p.shares * fixed, shifts[p] * fixed[:, None]) for p in populations
        ], uncertainty
    if first.shares.shape[1] > 1:
        uncertainty = fit.errors.uncertainty([])
        known = np.zeros((*first.shares.shape, uncertainty.values.shape[1]))
        return [Shares(first.shares, known)] * len(populations), uncertainty
    usual, uncertainty = usual_shares(fit, profiles, grid)
    weights = first.shares
    return [
        Shares(weights * s.initial, weights[..., None] * s.share_errors) for s in usual
    ], uncertainty


def _as_one(shares: Shares, replicated: bool) -> Shares:
    """A single member's, with shifts that keep the sum at 1."""
    [initial], [shifts] = shares
    total = shifts.sum(axis=0)
    shifts = shifts - initial[:, None] * total
    return Shares(initial, ratio(shifts, 1 + total) if replicated else shifts)


def _members(
    fit: Fit, profiles: Profiles, profile: Profile, people: Population, ages: Array
) -> Members:
    """Their logits, still without shares or errors."""
    logit, living = _logit(fit, profile), len(fit.states.living)
    logits, settings = logit.problem.logits(logit.theta), profiles.settings([profile])
    basis, designs, covered, arbitrary = np.empty((len(ages) * living, 0)), [], [], False
    for some in blocks(len(people), _ENTRIES // (len(basis) * len(logit.design.names))):
        own = {name: values[some, None] for name, values in people.covariates.items()}
        design = np.concatenate(
            list(logit.design.on_grid(ages, settings | own, some.stop - some.start))
        )
        covered.append(logit.problem.parametrisation.covers(design))
        z = design @ logits.whiten.T
        arbitrary |= logit.hangs_on_unidentified(z, covered[-1])
        z = z.reshape(-1, len(basis), z.shape[-1])
        basis = _spanning(basis, z.swapaxes(0, 1).reshape(len(basis), -1))
        designs.append(basis.T @ z)
    warn_of_arbitrary([profile.label] * arbitrary)
    rank, shape = basis.shape[1], (len(ages), living)
    undetermined = ~np.concatenate(covered).reshape(-1, *shape)
    return Members(
        basis.reshape(*shape, rank),
        np.concatenate([np.pad(d, [(0, 0), (0, rank - d.shape[1]), (0, 0)]) for d in designs]),
        logits.coefficients.T,
        np.tile(logits.logit_offset, (len(ages), 1, 1)),
        np.empty(0),
        np.empty(0),
        np.empty(0),
        undetermined if undetermined.any() else None,
    )


def _spanning(basis: Array, columns: Array) -> Array:
    """An orthonormal basis, extended until it spans the columns."""
    floor = 1e-12 * np.linalg.norm(columns, axis=0).max()
    while basis.shape[1] < len(basis):
        columns = columns - basis @ (basis.T @ columns)
        lengths = np.linalg.norm(columns, axis=0)
        if lengths.max() <= floor:
            break
        longest = columns[:, np.argsort(lengths)[-256:]]
        found, size, _ = np.linalg.svd(longest, full_matrices=False)
        found = found[:, size > max(floor, 1e-6 * size[0])]
        basis = np.hstack([basis, np.linalg.qr(found - basis @ (basis.T @ found))[0]])
    return basis


# The sampling error of a population's composition, as shifts of its members' shares `w`.
#
# Refitted replicates have their own shares. Under the delta method a variable for each member would cost
# the cube of their number. But a result depends on the shares only through a sum of `w f`, with `f` a
# smooth function of the member's probabilities. So the error is carried by a few totals `F' w`, where the
# columns of `F` span the members' flows and `F' diag(w) F = I`; the shares then shift by `diag(w) F` times
# the error of those totals. Where the members are few, `F` is complete.


MOST_TOTALS = 30
"""For the people who start in one state."""
_AGES, _GROUPS = 12, 4
"""At so many ages, and in so many of the groups that they are put into, their flows are looked at."""


def composition_errors(
    fit: Fit, populations: Mapping[Population, Sequence[Members]]
) -> tuple[dict[Population, Array], Uncertainty]:
    """Each one's shifts [member, state, column]; and an uncertainty that begins with the parameters."""
    assert fit.people is not None
    refitted = fit.errors.refitted
    functions = {p: _functions(p, [] if refitted else groups) for p, groups in populations.items()}
    values = scipy.sparse.hstack([p.counted @ f for p, f in functions.items()], format="csr")
    uncertainty = fit.errors.totals(fit.people, values)
    ends = np.cumsum([f.shape[1] for f in functions.values()])
    totals, shifts = np.split(uncertainty.values[-ends[-1] :], ends[:-1]), {}
    for (population, function), of_totals in zip(functions.items(), totals, strict=True):
        relative = function @ of_totals
        if uncertainty.replicated and not refitted:
            relative = _lognormal(relative)
        shifts[population] = population.shares[..., None] * relative.reshape(
            *population.shares.shape, -1
        )
    return shifts, uncertainty


def _lognormal(relative: Array) -> Array:
    """Normal relative errors [share, draw], with the same mean and variance but never below -1."""
    variance = np.square(relative).mean(axis=1, keepdims=True).clip(1e-300)
    of_log = np.log1p(variance)
    return np.asarray(np.expm1(relative * np.sqrt(of_log / variance) - of_log / 2))


def _functions(population: Population, groups: Sequence[Members]) -> Matrix:
    """`F` as [member x state, total]; complete if no groups are given."""
    width, places, parts = population.shares.shape[1], [], []
    for state, shares in enumerate(population.shares.T):
        present = np.flatnonzero(shares)
        if not len(present):
            continue
        root = np.sqrt(shares[present])
        if groups and len(present) > MOST_TOTALS:
            some = groups[:: -(-len(groups) // _GROUPS)]
            flows = np.hstack([_flows(members, present) for members in some])
            parts.append(_leading(flows, root) / root[:, None])
        else:
            parts.append(scipy.sparse.diags_array(1 / root))
        places.append(present * width + state)
    rows = np.concatenate(places)
    shape = (population.shares.size, len(rows))
    spread = scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=shape)
    return spread @ scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, parts)), format="csr")


def _flows(members: Members, chosen: Array) -> Array:
    """[member, age x origin x destination]: the chance of each move, at some ages."""
    intervals, living = members.offset.shape[:2]
    seen, found = np.linspace(0, intervals - 1, _AGES).astype(int), []
    for some in blocks(len(chosen), (1 << 20) // members.offset.size):
        probabilities = members.probabilities(chosen[some])
        alive, flows = np.full((len(probabilities), living, 1), 1 / living), []
        for interval in range(intervals):
            moving = alive * probabilities[:, interval]
            alive = moving[..., :living].sum(axis=1)[..., None]
            flows += [moving.reshape(len(moving), -1)] * (interval in seen)
        found.append(np.hstack(flows))
    return np.vstack(found)


def _leading(features: Array, root: Array) -> Array:
    """Orthonormal columns for `root` times a constant, and times the features' principal components."""
    unit = root / np.linalg.norm(root)
    weighted = root[:, None] * features
    centred = weighted - np.outer(unit, unit @ weighted)
    spread = np.linalg.norm(centred, axis=0)
    varying = spread > 1e-9 * np.linalg.norm(weighted, axis=0)
    components, size, _ = np.linalg.svd(centred[:, varying] / spread[varying], full_matrices=False)
    kept = size[: MOST_TOTALS - 1] > 1e-6 * size.max(initial=0)
    return np.column_stack([unit, components[:, : kept.sum()]])
