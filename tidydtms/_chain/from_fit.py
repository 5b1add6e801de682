"""The chain of a fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from tidydtms._chain.average import averaged
from tidydtms._chain.data import ChainData
from tidydtms._chain.grid import Grid, GridOptions
from tidydtms._chain.profiles import one_chain_each, read_profiles, usual_shares
from tidydtms._core.errors import check_keywords
from tidydtms._fit.fit import Fit


class ProfileOptions(GridOptions, total=False):
    """Which chain of a model to use. `Model.chain` describes each option."""

    by: Any
    at: Mapping[str, Any] | None
    average: Literal["group", "sample"] | pd.DataFrame | None


def chain_of(fit: Fit, options: Mapping[str, Any]) -> ChainData:
    check_keywords(options, ProfileOptions.__annotations__)
    grid = Grid(fit, options)
    ages = grid.edges[:-1].copy()
    if grid.close == "exit" and len(fit.states.absorbing) == 1 and ages[-1] >= fit.ages.oldest:
        # Closing overwrites this interval, so the model need not reach beyond its data for it.
        ages[-1] = ages[max(len(ages) - 2, 0)]
    average = options.get("average")
    own_people = isinstance(average, str) and average == "group"
    profiles = read_profiles(fit, options.get("by"), options.get("at"), ages, own_people)
    grid.warn_of_borrowed_window()
    if average is None:
        shares, uncertainty = usual_shares(fit, profiles, grid)
        groups = one_chain_each(fit, profiles, ages, shares, uncertainty)
    else:
        groups, uncertainty = averaged(fit, profiles, grid, ages, options)
    groups = [
        group
        if fit.has_error(profiles.levels(profile, fit.covariates))
        else replace(group, variation=None)
        for group, profile in zip(groups, profiles.groups, strict=True)
    ]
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
