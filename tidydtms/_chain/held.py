"""One person for each group, with the other covariates held, and the group's initial shares."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tidydtms._chain.data import Group, Variation
from tidydtms._chain.grid import Grid
from tidydtms._chain.profiles import Profiles
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, FitWarning, listing, warn
from tidydtms._core.labels import age_text
from tidydtms._core.uncertainty import Uncertainty
from tidydtms._fit.fit import Fit
from tidydtms._models.protocols import Request, parameter_rows
from tidydtms._sample.starts import ENOUGH, Starts


class Shares(NamedTuple):
    initial: Array
    """[..., living state]"""
    shifts: Array
    """[..., living state, column]"""


def select_starts(
    starts: Starts,
    labels: Sequence[str],
    levels: Sequence[Mapping[str, float]],
    grid: Grid,
    more: tuple[int, int] = (0, 0),
) -> list[Array]:
    """[group]: the cells behind its initial shares or, with `more`, its people."""
    selections, thin, what = [], [], "people" if any(more) else "initial shares"
    for label, of_group in zip(labels, levels, strict=True):
        selections.append(starts.select(of_group, *grid.initial_ages, more))
        count = starts.cells.count[selections[-1]].sum()
        if not count:
            low, high = grid.initial_ages
            until = "on" if high is None else f"to {age_text(high)}"
            way_out = "Use average='sample'" if any(more) else "Give `initial`"
            raise DtmsError(
                f"No transition of group {label!r} starts from age {age_text(low)} {until}, "
                f"so it has no observed {what}. {way_out}, or other `initial_ages`."
            )
        if count < ENOUGH:
            thin.append(label)
    if thin:
        warn(
            FitWarning,
            f"The {what} of group {listing(thin)} rest on fewer than {ENOUGH} transitions. Widen "
            f"`initial_ages`{'' if any(more) else ', or fix the shares with `initial`'}.",
        )
    return selections


def usual_shares(fit: Fit, profiles: Profiles, grid: Grid) -> tuple[list[Shares], Uncertainty]:
    """Each group's, fixed or observed; and an uncertainty that begins with the parameters."""
    living = len(fit.states.living)
    if grid.initial is not None:
        uncertainty = fit.errors.uncertainty([])
        fixed = Shares(grid.initial, np.zeros((living, uncertainty.values.shape[1])))
        return [fixed] * len(profiles.groups), uncertainty
    levels = [profiles.levels(profile, fit.covariates) for profile in profiles.groups]
    selections = select_starts(fit.starts, [p.label for p in profiles.groups], levels, grid)
    uncertainty = fit.errors.uncertainty(selections)
    shifts = np.split(uncertainty.values[-len(selections) * living :], len(selections))
    return list(map(Shares, map(fit.starts.initial_shares, selections), shifts)), uncertainty


def one_chain_each(
    fit: Fit, profiles: Profiles, ages: Array, shares: Sequence[Shares], uncertainty: Uncertainty
) -> list[Group]:
    groups: list[Group] = []
    rows = parameter_rows(fit.group_fits)
    for number, members in itertools.groupby(profiles.groups, lambda profile: profile.fit_group):
        of_fit = list(members)
        labels, values = [profile.label for profile in of_fit], uncertainty.values[rows[number]]
        request = Request(ages, profiles.settings(of_fit), labels, values)
        for profile, found in zip(of_fit, fit.group_fits[number].predict(request), strict=True):
            initial, shifts = shares[len(groups)]
            variation = Variation(found.basis, np.vstack([found.shifts, shifts]))
            group = Group(profile.label, profile.values, found.probabilities, initial, variation)
            groups.append(replace(group, undetermined=found.undetermined))
    return groups
