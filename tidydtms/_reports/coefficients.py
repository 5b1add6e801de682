"""A model's coefficients as a result table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tidydtms._chain.data import plain
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import group_text
from tidydtms._fit.fit import Fit
from tidydtms._models.logit import LogitFit
from tidydtms._models.protocols import parameter_rows
from tidydtms._reports.effects import infinite
from tidydtms._tables.result import Schema, make_table
from tidydtms._tables.rubin import Estimates
from tidydtms._tables.support import support
from tidydtms._verbs.tabulate import axis, group_columns, stack_rows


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
