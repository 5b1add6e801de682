"""The sampling error of a population's composition, as shifts of its members' shares `w`.

Refitted replicates have their own shares. Under the delta method a variable for each member would cost
the cube of their number. But a result depends on the shares only through a sum of `w f`, with `f` a
smooth function of the member's probabilities. So the error is carried by a few totals `F' w`, where the
columns of `F` span the members' flows and `F' diag(w) F = I`; the shares then shift by `diag(w) F` times
the error of those totals. Where the members are few, `F` is complete.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from tidydtms._chain.data import Members
from tidydtms._chain.population import Population
from tidydtms._core.arrays import Array, Matrix, blocks
from tidydtms._core.uncertainty import Uncertainty
from tidydtms._fit.fit import Fit
from tidydtms._inference.bootstrap import ReplicateErrors, ResampledErrors

MOST_TOTALS = 30
"""For the people who start in one state."""
_AGES, _GROUPS = 12, 4
"""At so many ages, and in so many of the groups that they are put into, their flows are looked at."""


def composition_errors(
    fit: Fit, populations: Mapping[Population, Sequence[Members]]
) -> tuple[dict[Population, Array], Uncertainty]:
    """Each one's shifts [member, state, column]; and an uncertainty that begins with the parameters."""
    assert fit.people is not None
    refitted = isinstance(fit.errors, ResampledErrors | ReplicateErrors)
    functions = {p: _functions(p, [] if refitted else groups) for p, groups in populations.items()}
    values = scipy.sparse.hstack([p.counted @ f for p, f in functions.items()], format="csr")
    uncertainty = fit.errors.totals(fit.people, values)
    ends = np.cumsum([f.shape[1] for f in functions.values()])
    totals, shifts = np.split(uncertainty.values[-ends[-1] :], ends[:-1]), {}
    for (population, function), of_totals in zip(functions.items(), totals, strict=True):
        relative = function @ of_totals
        if uncertainty.replicated and not refitted:
            relative = _lognormal(relative)
        shifts[population] = population.shares[..., None] * relative.reshape(
            *population.shares.shape, -1
        )
    return shifts, uncertainty


def _lognormal(relative: Array) -> Array:
    """Normal relative errors [share, draw], with the same mean and variance but never below -1."""
    variance = np.square(relative).mean(axis=1, keepdims=True).clip(1e-300)
    of_log = np.log1p(variance)
    return np.asarray(np.expm1(relative * np.sqrt(of_log / variance) - of_log / 2))


def _functions(population: Population, groups: Sequence[Members]) -> Matrix:
    """`F` as [member x state, total]; complete if no groups are given."""
    width, places, parts = population.shares.shape[1], [], []
    for state, shares in enumerate(population.shares.T):
        present = np.flatnonzero(shares)
        if not len(present):
            continue
        root = np.sqrt(shares[present])
        if groups and len(present) > MOST_TOTALS:
            some = groups[:: -(-len(groups) // _GROUPS)]
            flows = np.hstack([_flows(members, present) for members in some])
            parts.append(_leading(flows, root) / root[:, None])
        else:
            parts.append(scipy.sparse.diags_array(1 / root))
        places.append(present * width + state)
    rows = np.concatenate(places)
    shape = (population.shares.size, len(rows))
    spread = scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=shape)
    return spread @ scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, parts)), format="csr")


def _flows(members: Members, chosen: Array) -> Array:
    """[member, age x origin x destination]: the chance of each move, at some ages."""
    intervals, living = members.offset.shape[:2]
    seen, found = np.linspace(0, intervals - 1, _AGES).astype(int), []
    for some in blocks(len(chosen), (1 << 20) // members.offset.size):
        probabilities = members.probabilities(chosen[some])
        alive, flows = np.full((len(probabilities), living, 1), 1 / living), []
        for interval in range(intervals):
            moving = alive * probabilities[:, interval]
            alive = moving[..., :living].sum(axis=1)[..., None]
            flows += [moving.reshape(len(moving), -1)] * (interval in seen)
        found.append(np.hstack(flows))
    return np.vstack(found)


def _leading(features: Array, root: Array) -> Array:
    """Orthonormal columns for `root` times a constant, and times the features' principal components."""
    unit = root / np.linalg.norm(root)
    weighted = root[:, None] * features
    centred = weighted - np.outer(unit, unit @ weighted)
    spread = np.linalg.norm(centred, axis=0)
    varying = spread > 1e-9 * np.linalg.norm(weighted, axis=0)
    components, size, _ = np.linalg.svd(centred[:, varying] / spread[varying], full_matrices=False)
    kept = size[: MOST_TOTALS - 1] > 1e-6 * size.max(initial=0)
    return np.column_stack([unit, components[:, : kept.sum()]])
