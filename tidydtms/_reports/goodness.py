"""Observed against expected transitions."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array, ratio, whole_if_possible
from tidydtms._core.errors import DtmsError, finite_number
from tidydtms._core.labels import as_list, group_text, range_text
from tidydtms._fit.fit import Fit
from tidydtms._verbs.tabulate import axis, cross, select

_MOST_BANDS = 10


def _edges(fit: Fit, age_ranges: Any) -> Array:
    if age_ranges is not None:
        edges = np.array([finite_number("age_ranges", age) for age in as_list(age_ranges)])
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise DtmsError(f"`age_ranges` takes rising breakpoints here, not {age_ranges!r}.")
        return edges
    grid = fit.ages.observed
    steps = int(grid.interval(fit.ages.oldest)) + 1
    round_widths = (base * 10**power for power in range(9) for base in (1, 2, 5))
    width = next(width for width in round_widths if steps <= _MOST_BANDS * width)
    return grid.at(np.arange(0, steps + width, width))


def goodness(fit: Fit, age_ranges: Any) -> pd.DataFrame:
    if fit.likelihoods is None:
        raise DtmsError(
            "goodness() is not supported for a Dask fit whose cells stayed with the workers. "
            "Fit a sample with pandas, or round continuous covariates."
        )
    edges, states = _edges(fit, age_ranges), fit.states
    limits = edges - fit.ages.grid.slack
    flows = np.stack([bound.flows(limits)[:, 1:-1] for bound in fit.likelihoods], axis=1)
    at_risk = flows[0].sum(axis=-1, keepdims=True)
    variance = (flows[1] * (1 - ratio(flows[1], at_risk))).clip(0)
    residual = ratio(flows[0] - flows[1], np.sqrt(variance * fit.unit_weight))
    bands = axis("age_range", [range_text(a, b) for a, b in itertools.pairwise(edges)])
    bands |= {"age_start": whole_if_possible(edges[:-1]), "age_end": whole_if_possible(edges[1:])}
    groups = axis("group", [group_text(values) for values in fit.groups.values])
    rows = cross(groups, bands, axis("origin", states.living), axis("destination", states.labels))
    rows |= {
        "observed": flows[0].ravel(),
        "expected": flows[1].ravel(),
        "residual": residual.ravel(),
    }
    order = ["group", "age_range", "origin", "destination", "observed", "expected", "residual"]
    table = pd.DataFrame(select(rows, np.broadcast_to(at_risk > 0, flows[0].shape).ravel()))
    return table[[*order, "age_start", "age_end"]]
