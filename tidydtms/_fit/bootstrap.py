"""A fit with its errors from the bootstrap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Seed, read_rng
from tidydtms._core.errors import DtmsError, check_choice, warn, whole_number
from tidydtms._core.uncertainty import Block, Uncertainty, design_df, new_source
from tidydtms._fit.fit import Fit
from tidydtms._inference.bootstrap import ResampledErrors, make_resampler, refit
from tidydtms._inference.normal import NormalErrors


def bootstrap(fit: Fit, replicates: int, method: str, rng: Seed) -> Fit:
    replicates = whole_number("replicates", replicates, 2)
    check_choice("method", method, ("block", "multinomial", "normal"))
    seed = int(read_rng(rng).integers(2**63))
    described = f"{method} bootstrap, {replicates:,} replicates"
    if method == "normal":
        block = Block(new_source(), method, replicates, df=fit.delta.parameters.df)
        return replace(
            fit, errors=NormalErrors(fit.delta, fit.group_fits, seed, block), inference=described
        )
    if fit.cluster_scores is None:
        raise DtmsError(
            f"The {method} bootstrap is not supported for a Dask fit, which keeps no clusters. "
            "Use method='normal'."
        )
    resampler = make_resampler(fit.cluster_scores, method, seed, replicates)
    shifts, separated = refit(fit.cluster_scores, resampler)
    shifts += _penalty_draws(fit, replicates, seed)
    succeeded = np.asarray(~np.isnan(shifts).any(axis=0))
    failed, separations = replicates - int(succeeded.sum()), int((separated & succeeded).sum())
    way_out = "The data is thin for this model: merge rare levels or states, or use fewer terms."
    if succeeded.sum() < 2:
        raise DtmsError(f"{failed:,} of {replicates:,} bootstrap refits failed. {way_out}")
    if failed:
        warn(f"{failed:,} of {replicates:,} bootstrap refits failed, and are left out. {way_out}")
    if separations:
        warn(
            f"{separations:,} of {replicates:,} bootstrap refits show separation. They are kept, with "
            f"some probabilities at 0, but make errors of coefficients meaningless. {way_out}"
        )
    sizes = fit.cluster_scores.sizes
    df = design_df(sizes.sum() - len(sizes)) if method == "block" else np.inf
    block = Block(new_source(), method, int(succeeded.sum()), df=df)
    parameters = Uncertainty(shifts[:, succeeded], (block,), replicated=True)
    errors = ResampledErrors(parameters, resampler, succeeded, fit.starts, fit.cluster_scores.start)
    return replace(fit, errors=errors, inference=f"{described}, {failed:,} failed")


def _penalty_draws(fit: Fit, replicates: int, seed: int) -> Array | float:
    """Refits hold pseudo-counts fixed, as if certain. These normal draws are their share of the sandwich."""
    if not fit.options.penalty:
        return 0.0
    covariance = scipy.linalg.block_diag(
        *(g.bread @ g.prior_meat @ g.bread for g in fit.group_fits)
    )
    size, direction = np.linalg.eigh(covariance)
    normal = np.random.default_rng([seed, 1]).standard_normal((len(size), replicates))
    return np.asarray((direction * np.sqrt(size.clip(0))) @ normal)
