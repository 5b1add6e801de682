"""A Wald test of each term."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tidydtms._core.labels import group_text
from tidydtms._fit.fit import Fit
from tidydtms._reports.coefficients import coefficients
from tidydtms._reports.effects import logit_fits
from tidydtms._tables.joint import wald_if_possible
from tidydtms._tables.result import resolve


def anova(fit: Fit) -> pd.DataFrame:
    fits, result = logit_fits(fit, "anova()"), resolve(coefficients(fit, 0.95))
    tests = []
    for logit, values in zip(fits, fit.groups.values, strict=True):
        group = {"group": group_text(values)} if values else {}
        rows = result.frame["group"] == group["group"] if group else True
        for term in logit.design.terms:
            chosen = rows & result.frame["term"].isin([logit.design.names[i] for i in term.columns])
            if term.factors:
                test = wald_if_possible(result.take(np.flatnonzero(chosen)))
                tests.append({"term": ":".join(term.factors), **group, **test})
    return pd.DataFrame(tests)
