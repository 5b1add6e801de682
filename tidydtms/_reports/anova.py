"""A Wald test of each term."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tidydtms._core.errors import InferenceWarning, listing, warn
from tidydtms._core.labels import group_text
from tidydtms._fit.fit import Fit
from tidydtms._reports.coefficients import coefficients
from tidydtms._reports.effects import infinite, logit_fits
from tidydtms._tables.joint import wald_if_possible
from tidydtms._tables.result import resolve


def anova(fit: Fit) -> pd.DataFrame:
    fits, result = logit_fits(fit, "anova()"), resolve(coefficients(fit, 0.95))
    tests, separated, first = [], [], 0
    for logit, values in zip(fits, fit.groups.values, strict=True):
        group = {"group": group_text(values)} if values else {}
        shown, matrix = logit.problem.parametrisation.report()
        unbounded = infinite(fit, logit, matrix)
        for term in (term for term in logit.design.terms if term.factors):
            name, rows = ":".join(term.factors), np.flatnonzero(np.isin(shown[:, 1], term.columns))
            if unbounded[rows].any():  # its huge error would pass for no evidence
                separated.append(name)
                rows = rows[:0]
            tests.append({"term": name, **group, **wald_if_possible(result.take(first + rows))})
        first += len(shown)
    if separated:
        warn(
            InferenceWarning,
            f"{listing(dict.fromkeys(separated))} has an infinite coefficient, as some people never make "
            "some move, so its Wald test is NaN. That may be strong evidence or none: compare `aic` with "
            "and without the term, or merge levels.",
        )
    return pd.DataFrame(tests)
