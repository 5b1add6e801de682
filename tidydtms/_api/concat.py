"""`concat`, of tables or of chains."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, overload

import pandas as pd

from tidydtms._api.chain import Chain
from tidydtms._core.errors import DtmsError
from tidydtms._scenarios.join import join_chains
from tidydtms._tables.concat import join_tables


@overload
def concat(tables: Mapping[Any, Chain], *, independent: bool = ..., name: str = ...) -> Chain: ...
@overload
def concat(
    tables: Iterable[pd.DataFrame] | Mapping[Any, pd.DataFrame],
    *,
    independent: bool = ...,
    name: str = ...,
) -> pd.DataFrame: ...
def concat(
    tables: Any, *, independent: bool = False, name: str = "scenario"
) -> Chain | pd.DataFrame:
    """Join result tables, or chains, keeping their joint covariance.

    Parameters
    ----------
    tables : list or mapping of DataFrames, or mapping of Chains
        A mapping's keys become a further key column of results, or a further `by` variable of one
        chain, which can then be contrasted. Chains must have the same states and grid.
    independent : bool
        Whether results of different fits may be joined, as having no covariance. That is right
        only if the fits rest on separate samples. Results of one fit always keep theirs.
    name : str
        The column for a mapping's keys.

    Examples
    --------
    >>> import tidydtms
    >>> model = tidydtms.datasets.cognition().dtms.fit("age + drinks")
    >>> both = tidydtms.concat(
    ...     {"dry": model.rewards(at={"drinks": 0}), "wet": model.rewards(at={"drinks": 14})}
    ... )
    >>> both.dtms.contrast("scenario", "dry", "wet")["scenario"][0]
    'dry - wet'
    """
    if isinstance(tables, pd.DataFrame):
        raise DtmsError("concat() takes a list or a mapping of result tables, not one table.")
    if not isinstance(tables, Mapping):
        tables = [tables] if isinstance(tables, Chain) else list(tables)
    chains = [
        isinstance(one, Chain)
        for one in (tables.values() if isinstance(tables, Mapping) else tables)
    ]
    if not any(chains):
        return join_tables(tables, independent, name)
    if not all(chains) or not isinstance(tables, Mapping):
        raise DtmsError(
            "To join chains, name each and pass nothing else: concat({'base': a, 'policy': b})."
        )
    return Chain(
        join_chains({key: chain._data for key, chain in tables.items()}, name, independent)
    )
