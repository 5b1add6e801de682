"""Any outcome's estimate and spread, from one function written over a batch of chains."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tidydtms._chain.batches import (
    ENTRIES,
    STEP,
    Calculation,
    ChainBatch,
    at_estimate,
    flows_over_occupancy,
    moved,
    moved_on_logits,
    versions,
)
from tidydtms._chain.data import ChainData, Group, Members, Variation
from tidydtms._core.arrays import Array, blocks, normalise, ratio
from tidydtms._core.errors import progress

# An outcome of a mixture: sums over its members, a block at a time, and then the ratios.
#
# A result for those in state s at some age weighs member m by `l[m, s]`, its share of the cohort that is
# in s then. The sums are linear in the members, and so are their derivatives.


_ENTRIES = 1 << 19
_MOST_AT_ONCE = 64
_SLIGHT = 1e-30


def member_versions(
    group: Group, some: slice, columns: Array, replicated: bool, intervals: slice = slice(None)
) -> Array:
    """[column, member, interval, origin, destination]: the probabilities under each column's shifts."""
    members = group.members
    assert members is not None
    design, (basis, shared) = members.design(some, intervals), _shared(group)
    own = np.moveaxis(members.coefficient_errors[..., columns], -1, 0)
    shifts = (design.reshape(-1, design.shape[-1]) @ own).reshape(len(own), *design.shape[:3], -1)
    shifts += (basis[intervals] @ np.moveaxis(shared[..., columns], -1, 0)[:, None])[:, None]
    return moved_on_logits(members.probabilities(some, intervals), shifts, replicated)


def initial_versions(members: Members, some: slice, columns: Array, replicated: bool) -> Array:
    """[column, member, living state]"""
    shifts = np.moveaxis(members.share_errors[some][..., columns], -1, 0)
    return moved(members.initial[some], shifts, replicated)


def _shared(group: Group) -> tuple[Array, Array]:
    """The basis [interval, origin, rank] and shifts [rank, destination, column] of all members alike."""
    assert group.variation is not None and group.variation.basis is not None
    basis, shifts = group.variation.basis, group.variation.local_errors[: -len(group.initial)]
    return basis, shifts.reshape(basis.shape[-1], group.probabilities.shape[-1], shifts.shape[-1])


class Mixture:
    def __init__(self, chain: ChainData, members: Members, outcome: Calculation, cost: int) -> None:
        self.chain, self.members, self.outcome = chain, members, outcome
        first = self._batch(members.probabilities(slice(1)), members.initial[:1])
        self.widths = [values.shape[-1] for values in outcome.by_state(first)]
        self.living = members.initial.shape[1]
        self.size = self.living * sum(width + 2 for width in self.widths)
        self.at_once = max(1, _ENTRIES // max(cost, members.offset.size, self.size))

    def _batch(self, probabilities: Array, initial: Array) -> ChainBatch:
        """With all leading axes as one."""
        initial = np.broadcast_to(initial, (*probabilities.shape[:-3], initial.shape[-1]))
        flat = probabilities.reshape(-1, *probabilities.shape[-3:])
        return ChainBatch(flat, initial.reshape(len(flat), -1)).closed(self.chain)

    def _terms(self, chains: ChainBatch, values: Sequence[Array] | None = None) -> Array:
        """[batch, term]: what each adds to the sums. For each start: `l`, a weight, and weighted values."""
        values = self.outcome.by_state(chains) if values is None else values
        alive = [chains.initial]
        for interval in range(max(self.outcome.starts)):
            alive.append(chains.step(alive[-1], interval))
        born, terms = chains.initial.sum(axis=1, keepdims=True), []
        for start, of_start in zip(self.outcome.starts, values, strict=True):
            # A state that nobody is in stands for all who are alive or, failing those, for all.
            mass = alive[start]
            weight = mass + _SLIGHT * mass.sum(axis=1, keepdims=True) + _SLIGHT**3 * born
            terms += [mass, weight, (weight[..., None] * of_start).reshape(len(mass), -1)]
        return np.concatenate(terms, axis=1)

    def _results(self, sums: Array) -> Array:
        """[batch, row], from the sums of `_terms`."""
        ends = np.cumsum([(1, 1, width) for width in self.widths]) * self.living
        parts = np.split(sums, ends[:-1], axis=1)
        mass = np.stack(parts[::3], axis=1)
        values = [
            ratio(weighted.reshape(*weight.shape, -1), weight[..., None])
            for weight, weighted in zip(parts[1::3], parts[2::3], strict=True)
        ]
        return self.outcome.combine(values, ratio(mass, mass.sum(axis=-1, keepdims=True)))

    def _summed(self, of_members: Callable[[slice], Array], size: int) -> Array:
        """The sum over blocks of so many members."""
        parts, total = list(blocks(len(self.members), min(size, _MOST_AT_ONCE))), np.zeros(1)
        with progress("averaging", "people", len(self.members)) as bar:
            for some, terms in zip(parts, map(of_members, parts), strict=True):
                total = total + terms
                bar.update(some.stop - some.start)
        return total

    def _sums(self, count: int, make: Callable[[slice, slice], tuple[Array, Array]]) -> Array:
        """[version, term]. `make` gives some versions of some members: probabilities, and shares."""

        def of_members(some: slice) -> Array:
            size, sums = some.stop - some.start, np.empty((count, self.size))
            for chosen in blocks(count, self.at_once // size):
                terms = self._terms(self._batch(*make(chosen, some)))
                sums[chosen] = terms.reshape(-1, size, self.size).sum(axis=1)
            return sums

        return self._summed(of_members, max(self.at_once // max(count, 1), min(self.at_once, 16)))

    def _with_rows(self, others: Array | None) -> Array:
        members = self.members

        def make(chosen: slice, some: slice) -> tuple[Array, Array]:
            probabilities = members.probabilities(some)[None]
            if others is not None and members.undetermined is not None:
                unknown = members.undetermined[some, ..., None]
                probabilities = np.where(unknown, others[chosen, None, None], probabilities)
            return probabilities, members.initial[some]

        return self._sums(1 if others is None else len(others), make)

    def estimate(self, others: Array | None = None) -> Array:
        """[version, row]. `others` [version, origin, destination] stand in for undetermined rows."""
        return self._results(self._with_rows(others))

    def replicates(self, group: Group, columns: Array) -> Array:
        """[replicate, row]"""

        def make(chosen: slice, some: slice) -> tuple[Array, Array]:
            return (
                member_versions(group, some, columns[chosen], replicated=True),
                initial_versions(self.members, some, columns[chosen], replicated=True),
            )

        return self._results(self._sums(len(columns), make))

    def loadings(self, group: Group) -> Array:
        """[column, row]: the delta method, through the members' shares and through their logits."""
        members, width = self.members, self.members.share_errors.shape[-1]

        def of_members(some: slice) -> Array:
            """The sums, and below them their slopes in each column."""
            found, probabilities = np.zeros((1 + width, self.size)), members.probabilities(some)
            chains = self._batch(probabilities, members.initial[some])
            values = self.outcome.by_state(chains)
            for state, unit in enumerate(np.eye(self.living)):
                starting = chains._replace(initial=np.tile(unit, (len(probabilities), 1)))
                terms = self._terms(starting, values)
                found[0] += chains.initial[:, state] @ terms
                found[1:] += members.share_errors[some, state].T @ terms
            for direction, shifts in self._directions(group, some):
                perturbed = moved_on_logits(probabilities, direction[:, None], replicated=False)
                terms = self._terms(self._batch(perturbed, chains.initial + 0j))
                found[1:] += shifts.reshape(len(terms), width).T @ (terms.imag / STEP)
            return found

        sums, slopes = np.split(self._summed(of_members, self.at_once), [1])
        batches = (moved(sums, slopes[some], False) for some in blocks(width, self.at_once))
        return np.concatenate([self._results(batch).imag / STEP for batch in batches])

    def _directions(self, group: Group, some: slice) -> Iterator[tuple[Array, Array]]:
        """Changes of logits [direction, interval, origin, destination], and how far each member moves
        along them [direction, member, column]. They are few, however many covariates there are."""
        members, (shared_basis, shared) = self.members, _shared(group)
        count = some.stop - some.start
        basis = np.concatenate([members.basis, shared_basis], axis=-1)
        for destination, unit in enumerate(np.eye(shared.shape[1])):
            own = members.designs[some].swapaxes(0, 1) @ members.coefficient_errors[:, destination]
            shifts = [
                *own,
                *(np.broadcast_to(row, own.shape[1:]) for row in shared[:, destination]),
            ]
            used = [r for r, shift in enumerate(shifts) if shift.any()]
            for chosen in blocks(len(used), self.at_once // count):
                direction = np.moveaxis(basis[..., used[chosen]], -1, 0)[..., None] * unit
                yield direction, np.array([shifts[r] for r in used[chosen]])


Function = Callable[[ChainBatch], Array]
"""It gives [batch, row]. Only a `Calculation` can be averaged over a mixture."""


def evaluate(
    chain: ChainData, group: Group, outcome: Function, cost: int = 0
) -> tuple[Array, Array]:
    """The estimates [row] and their `Uncertainty` values [row, column].

    `cost` is the size of the outcome's arrays for one member of the batch.
    """
    mixture = None if group.members is None else _mixture(chain, group.members, outcome, cost)
    [estimate] = mixture.estimate() if mixture else outcome(at_estimate(group).closed(chain))
    values = np.full((len(estimate), chain.width), np.nan)
    if group.variation is None:
        return estimate, values
    at_once = max(4, ENTRIES // max(cost, group.probabilities.size, len(estimate)))

    def run(local: Array) -> Array:
        parts = blocks(len(local), at_once)
        found = [outcome(versions(group, local[p], chain.replicated).closed(chain)) for p in parts]
        return np.concatenate([np.empty((0, len(estimate))), *found]).T

    shifts = group.variation.local_errors
    if chain.replicated:
        columns = usable_columns([group])
        found = mixture.replicates(group, columns).T if mixture else run(shifts.T[columns])
        values[:, columns] = found - estimate[:, None]
    elif mixture:
        values = mixture.loadings(group).T
    else:
        rows, columns = (np.flatnonzero(shifts.any(axis=axis)) for axis in (1, 0))
        if len(rows) <= len(columns):  # perturb whichever are fewer
            each = (rows[:, None] == np.arange(len(shifts))).astype(float)
            values = run(each).imag / STEP @ shifts[rows]
        else:
            values[:] = 0
            values[:, columns] = run(shifts[:, columns].T).imag / STEP
    values[np.isnan(estimate)] = np.nan
    return estimate, values


def _mixture(chain: ChainData, members: Members, outcome: Function, cost: int) -> Mixture:
    assert isinstance(outcome, Calculation)
    return Mixture(chain, members, outcome, cost)


def usable_columns(groups: Sequence[Group]) -> Array:
    """The columns but for replicates whose refit failed in one of these groups."""
    failed = []
    for group in groups:
        assert group.variation is not None
        failed.append(np.isnan(group.variation.local_errors[: -len(group.initial)]).any(axis=0))
        if group.members is not None:
            failed.append(np.isnan(group.members.coefficient_errors).any(axis=(0, 1)))
    return np.flatnonzero(~np.any(failed, axis=0))


def favoured_rows(group: Group) -> Array:
    """[version, origin, destination]: rows that favour each possible destination in turn."""
    possible = group.probabilities.any(axis=0)
    return normalise(possible * (1 + 99 * np.eye(possible.shape[1])[:, None]))


def with_rows(group: Group, others: Array) -> ChainBatch:
    """The chain with each of `others` [version, origin, destination] for its undetermined rows."""
    unknown = np.zeros(group.probabilities.shape[:2], bool)
    unknown = unknown if group.undetermined is None else group.undetermined
    probabilities = np.where(unknown[..., None], others[:, None], group.probabilities)
    return ChainBatch(probabilities, np.tile(group.initial, (len(others), 1)))


def greatest_change(estimate: Array, others: Array) -> Array:
    moved = np.where(np.isnan(others) & ~np.isnan(estimate), np.inf, np.abs(others - estimate))
    return np.asarray(np.nan_to_num(moved).max(axis=0))


def arbitrariness(chain: ChainData, group: Group, outcome: Function, estimate: Array) -> Array:
    """[row]: how far each estimate moves as the undetermined rows favour each destination in turn."""
    rows = favoured_rows(group)
    if group.members is None:
        return greatest_change(estimate, outcome(with_rows(group, rows).closed(chain)))
    return greatest_change(estimate, _mixture(chain, group.members, outcome, 0).estimate(rows))


def through_timing(
    chain: ChainData, group: Group, outcome_of: Callable[[Group], Function]
) -> Array:
    """[row, column]: what errors in the timing add to the values from `evaluate`."""
    fixed = ChainBatch(chain.closed(group.probabilities[None]) + 0j, group.initial[None] + 0j)
    perturbed = (with_perturbed_timing(group, column) for column in range(chain.width))
    return np.column_stack([outcome_of(each)(fixed)[0].imag / STEP for each in perturbed])


def with_perturbed_timing(group: Group, column: int) -> Group:
    if group.variation is None or group.variation.timing is None or group.timing is None:
        return group
    shift = group.variation.timing[:, column].reshape(group.timing.shape)
    return replace(group, timing=group.timing + 1j * STEP * shift)


def cohort_probabilities(chain: ChainData, members: Members) -> Array:
    """[interval, origin, destination]: a mixture's flows over its occupancy, before closing."""
    flows = flows_over_occupancy(len(members.offset))
    [found] = Mixture(replace(chain, close="stop"), members, flows, 0).estimate()
    return np.asarray(found.reshape(members.offset.shape))


def as_one_chain(chain: ChainData, group: Group) -> Group:
    """A mixture as the chain of its flows over its occupancy, which has the same expected sums."""
    if group.members is None:
        return group
    flows = flows_over_occupancy(len(group.probabilities))

    def with_initial(moves: Sequence[Array], shares: Array) -> Array:
        return np.hstack([flows.combine(moves, shares), shares[:, 0]])

    estimate, values = evaluate(chain, group, replace(flows, combine=with_initial))
    return replace(
        group,
        probabilities=estimate[: -len(group.initial)].reshape(group.probabilities.shape),
        variation=None if group.variation is None else Variation(None, values),
        members=None,
    )
