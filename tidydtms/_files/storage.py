"""The file format of saved chains and tables; docs/files.md describes it."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy

from tidydtms._chain.data import ChainData, Group, Members, Variation
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, warn
from tidydtms._core.labels import States, free_name, text
from tidydtms._core.uncertainty import Block, Overlap, Scaling, Uncertainty
from tidydtms._tables.intervals import DIFFERENCE, RATIO, Estimates, chances, pool, signed, support
from tidydtms._tables.result import Result, Schema

# The parts of a saved file that tables and chains share: lists of numbers, and the blocks.


def as_lists(arrays: list[Array | None]) -> Any:
    flat = [None if array is None else array.astype(float).ravel() for array in arrays]
    return pa.array(flat, pa.large_list(pa.float64()))


def pack_blocks(blocks: Sequence[Block]) -> dict[str, Any]:
    overlaps = [None if b.overlap is None else _pack_overlap(b.overlap) for b in blocks]
    return {
        "blocks": [[b.source, b.name, b.width] for b in blocks],
        "overlaps": overlaps,
        "df": [None if np.isinf(b.df) else b.df for b in blocks],
        "scalings": [b.scaling for b in blocks],
    }


def _pack_overlap(overlap: Overlap) -> dict[str, Any]:
    pooled = overlap.pooled()
    overlap = pooled if (pooled.complete == overlap.complete).all() else overlap
    packed: dict[str, Any] = {"cells": overlap.reach.shape[0]}
    packed["classes"] = None if overlap.classes is None else overlap.classes.tolist()
    for name in ("loadings", "explained", "complete"):
        packed[name] = getattr(overlap, name).tolist()
    for name in ("influence", "reach"):
        matrix = getattr(overlap, name).tocoo()
        packed[name] = [matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist()]
    return packed


def _unpack_overlap(packed: dict[str, Any]) -> Overlap:
    shape = (packed["cells"], len(packed["complete"]))
    influence, reach = (
        scipy.sparse.csr_array((values, (rows, columns)), shape=shape, dtype=float)
        for rows, columns, values in (packed["influence"], packed["reach"])
    )
    loadings, explained = (np.array(packed[name], float) for name in ("loadings", "explained"))
    classes = None if packed["classes"] is None else np.array(packed["classes"], int)
    return Overlap(
        loadings, influence, reach, explained, np.array(packed["complete"], bool), classes
    )


def unpack_blocks(header: dict[str, Any]) -> tuple[Block, ...]:
    absent = [None] * len(header["blocks"])  # in version 1
    further = (header.get(name, absent) for name in ("overlaps", "df", "scalings"))
    return tuple(
        Block(
            source,
            name,
            width,
            None if overlap is None else _unpack_overlap(overlap),
            np.inf if df is None else df,
            None if scaling is None else Scaling(tuple(scaling[0]), *scaling[1:]),
        )
        for (source, name, width), overlap, df, scaling in zip(
            header["blocks"], *further, strict=True
        )
    )


# A chain as a Parquet table with a row for each group.


_ARRAYS = ("probabilities", "initial", "timing", "supplied", "basis", "shifts")
_MEMBERS = (
    "basis",
    "designs",
    "coefficients",
    "offset",
    "initial",
    "coefficient_shifts",
    "initial_shifts",
    "undetermined",
)
"""The file's names for the fields of `Members`, in their order. The format fixes them."""
_FLAGS = ("from_rates", "step_inferred")


def pack_chain(chain: ChainData) -> tuple[Any, dict[str, Any]]:
    columns = {"group": pa.array([group.label for group in chain.groups])}
    for name in _ARRAYS:
        holders = [g.variation if name in ("basis", "shifts") else g for g in chain.groups]
        field = "local_errors" if name == "shifts" else name
        columns[name] = as_lists([getattr(holder, field, None) for holder in holders])
    columns["timing_shifts"] = as_lists(
        [getattr(g.variation, "timing", None) for g in chain.groups]
    )
    columns["undetermined"] = as_lists([g.undetermined for g in chain.groups])
    columns["last_length"] = pa.array([g.last_length for g in chain.groups], pa.float64())
    members = [[getattr(g.members, f.name, None) for f in fields(Members)] for g in chain.groups]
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


FORMAT = 2
_KEY = b"tidydtms"


def write(content: ChainData | Result, path: Path) -> None:
    """Write beside the target, then rename, so that no reader ever sees half a file."""
    table, header = _pack_result(content) if isinstance(content, Result) else pack_chain(content)
    described = json.dumps({"format": FORMAT, **header})
    table = table.replace_schema_metadata({**(table.schema.metadata or {}), _KEY: described})
    path = Path(os.path.realpath(path))  # a link stays a link
    if path.is_dir():
        raise DtmsError(f"Cannot write {path}: it is a folder. Name a file.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            pq.write_table(table, file, write_page_checksum=True)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise DtmsError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def read(path: Path) -> ChainData | Result:
    try:
        with path.open("rb") as file:
            table = pq.ParquetFile(file, page_checksum_verification=True).read()
    except (OSError, pa.ArrowException) as error:
        cause = (
            getattr(error, "strerror", None) or "it is truncated, damaged, or not a Parquet file"
        )
        raise DtmsError(
            f"Cannot load {path}: {cause}. Pass a file from tidydtms.save()."
        ) from error
    if _KEY not in (table.schema.metadata or {}):
        raise DtmsError(
            f"{path} is a Parquet file, but not one from tidydtms.save(), so it holds no covariance. "
            "Read it with pandas.read_parquet() or tidydtms.read_panel()."
        )
    try:
        header = json.loads(table.schema.metadata[_KEY])
        if header["format"] <= FORMAT:
            unpack = _unpack_result if header["content"] == "table" else unpack_chain
            return unpack(table, header)
    except (KeyError, TypeError, ValueError) as error:
        raise DtmsError(
            f"Cannot load {path}: it was changed after it was saved, or is from a later release. "
            "Save it again. Upgrade tidydtms if that fails."
        ) from error
    raise DtmsError(
        f"{path} has format version {header['format']}, newer than the {FORMAT} that this tidydtms "
        "reads. Upgrade tidydtms."
    )


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy, with text in place of what Parquet cannot hold: mixed types, or pandas' intervals."""
    frame = frame.copy()
    for name in list(frame):
        try:
            part = pa.Table.from_pandas(frame[[name]], preserve_index=False)
            with pq.ParquetWriter(pa.MockOutputStream(), part.schema) as trial:
                trial.write(part)
        except (pa.ArrowException, TypeError, OverflowError):
            warn(
                DataWarning,
                f"Parquet cannot hold column {name!r} as it is, so it was saved as text.",
            )
            frame[name] = frame[name].astype(object).map(text, na_action="ignore")
    return frame


def _pack_result(result: Result) -> tuple[Any, dict[str, Any]]:
    frame, parts = _storable(result.frame), result.by_imputation
    rank, support, values = (free_name(n, frame.columns) for n in ("_rank", "_support", "_spread"))
    frame[rank] = result.rank
    numbers = [part.uncertainty.values for part in parts] + [
        part.values[:, None] for part in result.imputed
    ]
    table = pa.Table.from_pandas(frame, preserve_index=False)
    table = table.append_column(
        support, as_lists([np.array(row) for row in result.support.tolist()])
    )
    described = [
        pack_blocks(p.uncertainty.blocks) | {"replicated": p.uncertainty.replicated} for p in parts
    ]
    header: dict[str, Any] = {"imputations": described} if result.imputed else described[0]
    header |= {"content": "table", "schema": asdict(result.schema)}
    return table.append_column(values, as_lists(list(np.hstack(numbers)))), header


def _pop_numbers(table: Any) -> tuple[Any, Array]:
    """The table without its last column, and the lists in that as [row, number]."""
    numbers = np.array(table.columns[-1].combine_chunks().flatten(), dtype=float)
    return table.remove_column(table.num_columns - 1), numbers.reshape(len(table), -1)


def _unpack_result(table: Any, header: dict[str, Any]) -> Result:
    fields = header["schema"]
    schema = Schema(
        fields["kind"],
        tuple(fields["keys"]),
        tuple(fields["by"]),
        fields["level"],
        tuple(fields["states"]),
        tuple((column, how) for column, how in fields["contrasts"]),
        fields.get("imputed", False),
        fields.get("closing_age"),
    )
    table, numbers = _pop_numbers(table)
    table, bounds = _pop_numbers(table) if header["format"] > 1 else (table, None)
    frame: pd.DataFrame = table.to_pandas()
    rank = frame.pop(frame.columns[-1]).to_numpy()
    known = (
        _version_1_support(frame, schema)
        if bounds is None
        else support(len(frame), bounds[:, 2], *bounds.T[:2])
    )

    uncertainties = []
    for described in header["imputations"] if schema.imputed else [header]:
        blocks = unpack_blocks(described)
        values, numbers = np.split(numbers, [sum(block.width for block in blocks)], axis=1)
        uncertainties.append(Uncertainty(values, blocks, described["replicated"]))
    if not schema.imputed:
        return Result(frame, uncertainties[0], schema, rank, known)
    imputed = tuple(Estimates(*each) for each in zip(numbers.T, uncertainties, strict=True))
    return Result(frame, pool(imputed).uncertainty, schema, rank, known, imputed)


def _version_1_support(frame: pd.DataFrame, schema: Schema) -> Array:
    """What the kind of a table, and the names of its rewards, tell of its rows."""
    if schema.contrasts:
        return support(len(frame), RATIO if schema.null else DIFFERENCE)
    if schema.kind in ("probabilities", "occupancy", "prevalence") or "value" in schema.keys:
        return chances(len(frame))
    if schema.kind != "rewards":
        return support(len(frame))
    amounts = signed(frame["reward"].isin(["lexp", "epis", "mdur"]).to_numpy() * 1)
    return np.where(frame["reward"].isin(["lrsk", "stab"]), chances(len(frame)), amounts)
