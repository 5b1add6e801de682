"""A chain as a Parquet table with a row for each group."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from tidydtms._chain.data import ChainData, Group, Members, Variation
from tidydtms._core.labels import States
from tidydtms._files.saved_blocks import as_lists, pack_blocks, unpack_blocks

_ARRAYS = ("probabilities", "initial", "timing", "supplied", "basis", "shifts")
_MEMBERS = tuple(field.name for field in fields(Members))
_FLAGS = ("from_rates", "step_inferred")


def pack_chain(chain: ChainData) -> tuple[Any, dict[str, Any]]:
    columns = {"group": pa.array([group.label for group in chain.groups])}
    for name in _ARRAYS:
        holders = [g.variation if name in ("basis", "shifts") else g for g in chain.groups]
        columns[name] = as_lists([getattr(holder, name, None) for holder in holders])
    columns["timing_shifts"] = as_lists(
        [getattr(g.variation, "timing", None) for g in chain.groups]
    )
    columns["undetermined"] = as_lists([g.undetermined for g in chain.groups])
    columns["last_length"] = pa.array([g.last_length for g in chain.groups], pa.float64())
    members = [[getattr(g.members, name, None) for name in _MEMBERS] for g in chain.groups]
    for name, arrays in zip(_MEMBERS, zip(*members, strict=True), strict=True):
        columns[f"member_{name}"] = as_lists(list(arrays))
    return pa.table(columns), {
        "member_shapes": [g.members and g.members.designs.shape for g in chain.groups],
        **{name: getattr(chain, name) for name in _FLAGS},
        "content": "chain",
        "living": chain.states.living,
        "absorbing": chain.states.absorbing,
        "ages": chain.edges.tolist(),
        "close": chain.close,
        "by": [group.values for group in chain.groups],
        **pack_blocks(chain.blocks),
        "replicated": chain.replicated,
    }


def unpack_chain(table: Any, header: dict[str, Any]) -> ChainData:
    states = States(tuple(header["living"]), tuple(header["absorbing"]))
    edges, blocks = np.array(header["ages"], dtype=float), unpack_blocks(header)
    moves = (len(edges) - 1, len(states.living), len(states.labels))
    width = sum(block.width for block in blocks)
    shapes = dict(
        zip(
            _ARRAYS,
            (moves, moves[1:2], moves, moves[:2], (*moves[:2], -1), (-1, width)),
            strict=True,
        )
    )
    shapes |= {"timing_shifts": (-1, width), "undetermined": moves[:2]}

    def cell(name: str, row: int) -> Any:
        """None also for the columns that version 1 lacks."""
        if name not in table.column_names or not table[name][row].is_valid:
            return None
        value = table[name][row]
        if name not in shapes:
            return value.as_py()
        numbers = np.array(value.values, dtype=float)
        return numbers.reshape(
            [max(n, 0) for n in shapes[name]] if not len(numbers) else shapes[name]
        )

    def members(row: int) -> Members | None:
        shape = header.get("member_shapes", [None] * len(table))[row]
        if shape is None:
            return None
        (count, rank, terms), (intervals, living, destinations) = shape, moves
        shapes.update(
            member_basis=(intervals, living, rank),
            member_designs=shape,
            member_coefficients=(terms, destinations),
            member_offset=moves,
            member_initial=(count, living),
            member_coefficient_shifts=(terms, destinations, width),
            member_initial_shifts=(count, living, width),
            member_undetermined=(count, intervals, living),
        )
        found = Members(*(cell(f"member_{name}", row) for name in _MEMBERS))
        unknown = found.undetermined
        return found if unknown is None else replace(found, undetermined=unknown > 0)

    groups = []
    for row, values in zip(range(len(table)), header["by"], strict=True):
        probabilities, initial, timing, supplied, basis, shifts = (cell(n, row) for n in _ARRAYS)
        if probabilities is None or initial is None:
            raise ValueError("a group has no probabilities")
        variation = None if shifts is None else Variation(basis, shifts, cell("timing_shifts", row))
        known, unknown = (
            None if a is None else a > 0 for a in (supplied, cell("undetermined", row))
        )
        label, last = cell("group", row), cell("last_length", row)
        groups.append(
            Group(
                label,
                values,
                probabilities,
                initial,
                variation,
                timing,
                known,
                last,
                unknown,
                members(row),
            )
        )
    flags = {name: header.get(name, False) for name in _FLAGS}
    return ChainData(
        states, edges, header["close"], tuple(groups), blocks, header["replicated"], **flags
    )
