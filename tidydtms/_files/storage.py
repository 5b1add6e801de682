"""The file format of saved chains and tables; docs/files.md describes it."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tidydtms._chain.data import ChainData
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, warn
from tidydtms._core.labels import free_name, text
from tidydtms._core.uncertainty import Uncertainty
from tidydtms._files.saved_blocks import as_lists, pack_blocks, unpack_blocks
from tidydtms._files.saved_chains import pack_chain, unpack_chain
from tidydtms._tables.result import Result, Schema
from tidydtms._tables.rubin import Estimates, pool
from tidydtms._tables.support import DIFFERENCE, RATIO, chances, signed, support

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
        cause = getattr(error, "strerror", None) or "it is truncated, damaged, or no Parquet file"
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
