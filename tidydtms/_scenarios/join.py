"""Several chains as one, with a further `by` variable."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tidydtms._chain.data import ChainData, Group, plain
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, check_limit, listing
from tidydtms._core.labels import group_text, range_text, text
from tidydtms._core.uncertainty import Uncertainty, stack


def join_chains(chains: Mapping[Any, ChainData], name: Any, independent: bool) -> ChainData:
    first = next(iter(chains.values()))
    for key, chain in chains.items():
        _check_alike(first, chain, key)
    variables = list(
        dict.fromkeys(n for chain in chains.values() for n in _values(chain.groups[0]))
    )
    if not isinstance(name, str) or name in variables:
        raise DtmsError(f"`name` must be text that no `by` variable has taken, not {name!r}.")
    if len(set(map(text, chains))) < len(chains):
        raise DtmsError(f"Two of the names {listing(chains)} are the same as text. Rename one.")
    check_limit("groups", sum(len(chain.groups) for chain in chains.values()), "Join fewer chains.")

    parts = [
        Uncertainty(_shifts(chain), chain.blocks, chain.replicated) for chain in chains.values()
    ]
    joint, used = stack(parts, independent), 0

    def take(old: Array) -> Array:
        nonlocal used
        rows = old.size // old.shape[-1]
        used += rows
        return joint.values[used - rows : used].reshape(*old.shape[:-1], joint.values.shape[1])

    groups = []
    for key, chain in chains.items():
        for group in chain.groups:
            own = _values(group) | {name: plain(key)}
            values = {n: own.get(n) for n in [*variables, name]}
            groups.append(replace(_with_shifts(group, take), label=group_text(own), values=values))
    return ChainData(
        first.states,
        first.edges,
        first.close,
        tuple(groups),
        joint.blocks,
        joint.replicated,
        any(chain.from_rates for chain in chains.values()),
        any(chain.step_inferred for chain in chains.values()),
    )


def _values(group: Group) -> dict[str, Any]:
    return group.values or ({} if group.label == "all" else {"group": group.label})


def _check_alike(first: ChainData, chain: ChainData, key: Any) -> None:
    def facts(one: ChainData) -> str:
        grid = f"{range_text(one.edges[0], one.edges[-1])} in {len(one.edges) - 1} intervals"
        return f"states {listing(one.states.labels, 50)}, ages {grid}, close={one.close!r}"

    same_grid = len(first.edges) == len(chain.edges) and np.allclose(
        first.edges, chain.edges, 0, 1e-9
    )
    if not same_grid or (first.states, first.close) != (chain.states, chain.close):
        raise DtmsError(
            f"Chains can be joined only on the same states and grid, but {key!r} has {facts(chain)}, and "
            f"the first has {facts(first)}. Give them the same `states`, `base_age`, `exit_age` and `close`."
        )


def _with_shifts(group: Group, change: Callable[[Array], Array]) -> Group:
    """With each of its arrays [..., column] changed, always in the same order."""
    variation, members = group.variation, group.members
    if variation is not None:
        timing = None if variation.timing is None else change(variation.timing)
        variation = replace(variation, timing=timing, local_errors=change(variation.local_errors))
    if members is not None:
        members = replace(
            members,
            coefficient_errors=change(members.coefficient_errors),
            share_errors=change(members.share_errors),
        )
    return replace(group, variation=variation, members=members)


def _shifts(chain: ChainData) -> Array:
    """[row, column]: all of them."""
    found = [np.empty((0, chain.width))]

    def collect(shifts: Array) -> Array:
        found.append(shifts.reshape(-1, chain.width))
        return shifts

    for group in chain.groups:
        _with_shifts(group, collect)
    return np.vstack(found)
