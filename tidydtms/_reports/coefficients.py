"""A model's coefficients as a result table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tidydtms._chain.data import plain
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import group_text
from tidydtms._fit.fit import Fit
from tidydtms._models.logit import LogitPart
from tidydtms._tables.result import Schema, make_table
from tidydtms._verbs.tabulate import axis, group_columns, stack_rows


def coefficients(fit: Fit, level: float) -> pd.DataFrame:
    spread, parts, estimates, values = fit.errors.spread([]), [], [], []
    for number, (part, rows) in enumerate(zip(fit.parts, fit.rows(), strict=True)):
        if not isinstance(part, LogitPart):
            raise DtmsError(
                "A model with method='counts' has no coefficients. Use probabilities()."
            )
        shown, matrix = part.problem.freedom.report()
        parts.append(
            axis("destination", [fit.states.labels[i] for i in shown[:, 0]])
            | axis("term", [part.design.names[i] for i in shown[:, 1]])
            | {"group": np.full(len(shown), number)}
        )
        estimates.append(matrix @ part.theta)
        values.append(matrix @ spread.values[rows])
    keys = ("destination", "term", "group")[: 3 if fit.by else 2]
    schema = Schema("coefficients", keys, fit.by, level, fit.states.labels)
    labels = stack_rows(parts)
    numbers = labels.pop("group")
    if fit.by:
        groups = [{name: plain(value) for name, value in own.items()} for own in fit.part_values()]
        labels |= group_columns([(group_text(own), own) for own in groups], numbers, schema)
    return make_table(
        labels, np.concatenate(estimates), spread.with_values(np.vstack(values)), schema
    )
