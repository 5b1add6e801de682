"""Parquet and Feather files, and folders of Parquet."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tidydtms._files.selection import Selection


def read_columnar(file: Path, kind: str, selection: Selection) -> pd.DataFrame:
    from pyarrow import dataset

    source = dataset.dataset(file, format=kind, partitioning="hive")
    table = source.to_table(columns=selection.names(source.schema.names))
    frame: pd.DataFrame = table.to_pandas(date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        gaps = (
            name in frame
            and pa.types.is_integer(column.type)
            and 0 < column.null_count < len(column)
        )
        # As floats, ids beyond 2**53 would merge.
        if gaps and max(abs(limit) for limit in pc.min_max(column).as_py().values()) >= 2**53:
            frame[name] = pd.array(column.to_pylist())
    return frame
