"""A fit with its errors from the bootstrap, or from replicate weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Seed, indicator, read_rng
from tidydtms._core.errors import (
    DtmsError,
    InferenceWarning,
    agreeing,
    check_choice,
    check_limit,
    warn,
    whole_number,
)
from tidydtms._core.uncertainty import Block, Uncertainty, design_df, new_source
from tidydtms._fit.fit import Fit
from tidydtms._inference.bootstrap import (
    NormalErrors,
    ReplicateErrors,
    ResampledErrors,
    make_resampler,
    refit,
)
from tidydtms._sample.sample import Sample

_THIN = (
    "The data is thin for this model: merge rare levels or states, use fewer terms, or penalty=1."
)


def bootstrap(fit: Fit, replicates: int, method: str, rng: Seed) -> Fit:
    replicates = whole_number("replicates", replicates, 2)
    check_limit("replicates", replicates, "A few thousand are enough for an interval.")
    check_choice("method", method, ("block", "multinomial", "normal"))
    seed = int(read_rng(rng).integers(2**63))
    described = f"{method} bootstrap, {replicates:,} replicates"
    if fit.options.replicates is not None:
        raise DtmsError(
            "This model has its errors from the survey's replicate weights, and a bootstrap would "
            "ignore that design. Use the model as it is, or fit with `cluster` and `strata`."
        )
    if method == "normal":
        if any(group_fit.unidentified.size for group_fit in fit.group_fits):
            warn(
                InferenceWarning,
                "Separation left some coefficients without a finite estimate. They have no normal "
                "distribution, and are held fixed in the draws. Fit with penalty=1 to draw them too.",
            )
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
    weights = (resampler.weights @ draw for draw in resampler.draws())
    shifts, separated = refit(fit.cluster_scores, weights, replicates, "bootstrap")
    shifts += _penalty_draws(fit, replicates, seed)
    succeeded = np.asarray(~np.isnan(shifts).any(axis=0))
    failed, separations = replicates - int(succeeded.sum()), int((separated & succeeded).sum())
    if succeeded.sum() < 2:
        raise DtmsError(f"{failed:,} of {replicates:,} bootstrap refits failed. {_THIN}")
    if failed:
        warn(
            InferenceWarning,
            f"{failed:,} of {replicates:,} bootstrap refits failed, and "
            f"{agreeing(failed, 'is', 'are')} left out. {_THIN}",
        )
    _warn_of_separation(separations, replicates, "bootstrap")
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


def _warn_of_separation(count: int, replicates: int, kind: str) -> None:
    if count:
        warn(
            InferenceWarning,
            f"{count:,} of {replicates:,} {kind} refits {agreeing(count, 'shows', 'show')} "
            "separation. Such refits are kept, with some probabilities at 0, but they make the "
            f"errors of coefficients meaningless. {_THIN}",
        )


def with_replicate_weights(fit: Fit, sample: Sample) -> Fit:
    """A group whose refit fails is undefined in that replicate; the other groups keep theirs."""
    described, weights, scores = fit.options.replicates, sample.replicates, fit.cluster_scores
    assert described is not None and weights is not None and scores is not None
    count = weights.shape[1]
    block = described.block(count, sample.replicate_rank)
    if fit.options.penalty:
        warn(
            InferenceWarning,
            "Replicate weights hold the pseudo-counts of `penalty` fixed, so errors are too small for "
            "results with little data. Compare them with those of a fit without `replicates`.",
        )
    shifts, separated = refit(scores, [weights], count, "replicates")
    failed = np.isnan(shifts).any(axis=0)
    if failed.any():
        warn(
            InferenceWarning,
            f"{failed.sum():,} of {count:,} refits with replicate weights failed. {_THIN}",
        )
    _warn_of_separation(int((separated & ~failed).sum()), count, "replicate")
    by_start = indicator(scores.start, scores.start_count).T @ weights
    by_person = by_start if fit.people is None or fit.people.start is None else weights
    parameters = Uncertainty(shifts, (block,), replicated=True)
    errors = ReplicateErrors(parameters, fit.starts, by_start, by_person)
    inference = f"{count:,} replicate weights ({described.kind}), {failed.sum():,} failed"
    return replace(fit, errors=errors, inference=inference)
