"""`average`: each group as a mixture of people."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.composition import composition_errors
from tidydtms._chain.data import ChainData, Group, Members, Variation
from tidydtms._chain.evaluation import cohort_probabilities
from tidydtms._chain.grid import Grid
from tidydtms._chain.held import Shares, one_chain_each, usual_shares
from tidydtms._chain.population import Population, observed, supplied
from tidydtms._chain.profiles import Profile, Profiles
from tidydtms._core.arrays import Array, blocks, ratio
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
            members, initial=initial, coefficient_shifts=of_terms, initial_shifts=shifts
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
    return [Shares(weights * s.initial, weights[..., None] * s.shifts) for s in usual], uncertainty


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
