"""The chain of a fitted model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tidydtms._chain.data import ChainData, Group, Variation
from tidydtms._chain.grid import Grid, GridOptions
from tidydtms._chain.profiles import Profiles, read_profiles
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, check_keywords, listing, warn
from tidydtms._core.labels import age_text
from tidydtms._fit.fit import Fit
from tidydtms._models.protocols import Request, parameter_rows
from tidydtms._sample.starts import ENOUGH


class ProfileOptions(GridOptions, total=False):
    """Which chain of a model to use. `Model.chain` describes each option."""

    by: Any
    at: Mapping[str, Any] | None


def chain_of(fit: Fit, options: Mapping[str, Any]) -> ChainData:
    check_keywords(options, ProfileOptions.__annotations__)
    grid = Grid(fit, options)
    ages = grid.edges[:-1].copy()
    if grid.close == "exit" and len(fit.states.absorbing) == 1 and ages[-1] >= fit.ages.oldest:
        # Closing overwrites this interval, so the model need not reach beyond its data for it.
        ages[-1] = ages[max(len(ages) - 2, 0)]
    profiles = read_profiles(fit, options.get("by"), options.get("at"), ages)
    grid.warn_of_borrowed_window()
    selections = [] if grid.initial is not None else _select_starts(fit, profiles, grid)
    uncertainty, rows, living = (
        fit.errors.uncertainty(selections),
        parameter_rows(fit.group_fits),
        len(fit.states.living),
    )
    of_shares = uncertainty.values[rows[-1].stop :].reshape(
        len(selections), living, uncertainty.values.shape[1]
    )

    groups: list[Group] = []
    for number, members in itertools.groupby(profiles.groups, lambda profile: profile.fit_group):
        profiles_of_fit = list(members)
        settings = {name: values[None] for name, values in profiles.fixed.items()}
        settings |= {
            name: np.array([[p.stored[name]] for p in profiles_of_fit])
            for name in profiles_of_fit[0].stored
        }
        request = Request(
            ages, settings, [p.label for p in profiles_of_fit], uncertainty.values[rows[number]]
        )
        for profile, found in zip(
            profiles_of_fit, fit.group_fits[number].predict(request), strict=True
        ):
            initial, shifts = grid.initial, np.zeros(of_shares.shape[1:])
            if initial is None:
                initial, shifts = (
                    fit.starts.initial_shares(selections[len(groups)]),
                    of_shares[len(groups)],
                )
            variation = Variation(found.basis, np.vstack([found.shifts, shifts]))
            groups.append(
                Group(
                    profile.label,
                    profile.values,
                    found.probabilities,
                    initial,
                    variation if fit.has_error(profiles.levels(profile, fit.covariates)) else None,
                    undetermined=found.undetermined,
                )
            )
    chain = ChainData(
        fit.states,
        grid.edges,
        grid.close,
        tuple(groups),
        uncertainty.blocks,
        uncertainty.replicated,
        step_inferred=fit.audit.ragged and "step" not in fit.audit.given,
    )
    levels = [profiles.levels(profile, fit.covariates) for profile in profiles.groups]
    grid.warn_of_extrapolation(fit, chain, np.array([fit.ages.of_group(group) for group in levels]))
    chain.warn_of_survivors()
    return chain


def _select_starts(fit: Fit, profiles: Profiles, grid: Grid) -> list[Array]:
    """[group]: the start cells behind its observed initial shares."""
    selections, thin = [], []
    for profile in profiles.groups:
        selections.append(
            fit.starts.select(profiles.levels(profile, fit.covariates), *grid.initial_ages)
        )
        count = fit.starts.cells.count[selections[-1]].sum()
        if not count:
            low, high = grid.initial_ages
            until = "on" if high is None else f"to {age_text(high)}"
            raise DtmsError(
                f"No transition of group {profile.label!r} starts from age {age_text(low)} {until}, "
                "so it has no observed initial shares. Give `initial`, or other `initial_ages`."
            )
        if count < ENOUGH:
            thin.append(profile.label)
    if thin:
        warn(
            f"The initial shares of group {listing(thin)} rest on fewer than {ENOUGH} transitions. "
            "Widen `initial_ages`, or fix the shares with `initial`."
        )
    return selections
