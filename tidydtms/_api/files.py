"""`save` and `load`."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from tidydtms._api.chain import Chain
from tidydtms._core.errors import DtmsError
from tidydtms._tables.result import Result, resolve


def save(chain_or_table: Chain | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a chain or a result table, with its uncertainty, to one Parquet file.

    The file holds nothing executable and no person's rows. It appears whole or not at all, and
    replaces any file of that name. Every later version of tidydtms can load it.

    Examples
    --------
    >>> import pathlib, tempfile, tidydtms
    >>> life = tidydtms.datasets.cognition().dtms.fit().rewards()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tidydtms.save(life, pathlib.Path(folder, "life.parquet"))
    ...     tidydtms.load(pathlib.Path(folder, "life.parquet")).equals(life)
    True
    """
    from tidydtms._files.storage import write

    if isinstance(chain_or_table, Chain):
        write(chain_or_table._data, Path(path).expanduser())
    elif isinstance(chain_or_table, pd.DataFrame):
        result = resolve(chain_or_table)
        added = chain_or_table.drop(columns=result.frame.columns, errors="ignore")
        frame = pd.concat([result.frame, added.reset_index(drop=True)], axis=1)
        write(replace(result, frame=frame), Path(path).expanduser())
    else:
        raise DtmsError(
            f"save() takes a Chain or a result table, not {type(chain_or_table).__name__}. "
            "For a model, save model.chain(...), or pickle it."
        )


def load(path: str | os.PathLike[str]) -> Chain | pd.DataFrame:
    """Read what `save` wrote. It gives the same results and contrasts as before saving.

    Examples
    --------
    >>> import tidydtms
    >>> import pathlib, tempfile
    >>> model = tidydtms.datasets.cognition(n=1000).dtms.fit("age + sex")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tidydtms.save(model.chain(by="sex"), pathlib.Path(folder, "chain.parquet"))
    ...     len(tidydtms.load(pathlib.Path(folder, "chain.parquet")).rewards())
    32
    """
    from tidydtms._files.storage import read

    content = read(Path(path).expanduser())
    return content.linked() if isinstance(content, Result) else Chain(content)
