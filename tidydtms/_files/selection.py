"""Which columns of a file to read, and what becomes of their value labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import pandas as pd

from tidydtms._core.columns import note_labelled_codes
from tidydtms._core.errors import DataWarning, unknown, warn
from tidydtms._core.labels import as_list, fold, text


def _matching(patterns: Any, names: Iterable[str], what: str) -> list[str]:
    """In the file's order. A name is taken literally before it is taken as a pattern."""
    folded, chosen = {name: fold(name) for name in names}, set()
    for pattern in as_list(patterns):
        found = [name for name in folded if name == pattern]
        found = found or [name for name, low in folded.items() if fnmatchcase(low, fold(pattern))]
        if not found:
            raise unknown(what, pattern, list(folded))
        chosen.update(found)
    return [name for name in folded if name in chosen]


@dataclass(frozen=True)
class Selection:
    file: str
    columns: Any
    labels: Any

    def names(self, names: Iterable[str]) -> list[str]:
        if self.columns is None:
            return list(names)
        return _matching(self.columns, names, f"column of {self.file}:")

    def of(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame if self.columns is None else frame[self.names(frame.columns)]

    def labelled(
        self, frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]
    ) -> pd.DataFrame:
        if isinstance(self.labels, bool):
            names = list(frame.columns) * self.labels
        else:
            names = _matching(self.labels, frame.columns, "column in `labels`:")
        codes = {}
        for name in filter(labels.__contains__, names):
            frame[name] = self._categories(frame[name], labels[name])
            codes[name] = {label: fold(code) for code, label in labels[name].items()}
        note_labelled_codes(frame, codes)
        return frame

    def _categories(self, codes: pd.Series[Any], labels: Mapping[Any, str]) -> Any:
        present, where = sorted(codes.dropna().unique()), f"column {codes.name!r} in {self.file}"
        labelled = [code for code in present if code in labels]
        if len(labelled) < len(present):
            if labelled:
                shown = ", ".join(f"{text(code)} = {labels[code]!r}" for code in labelled[:5])
                warn(
                    DataWarning,
                    f"Only some values of {where} have labels ({shown}), so it keeps its codes. Name "
                    "the codes that stand for a missing value in `missing` when you fit.",
                )
            return codes
        if len(present) > 20 and all(
            re.match(rf"{re.escape(text(c))}( |$)", labels[c]) for c in present
        ):
            return codes  # "50 years", "51 years", ... are numbers
        uses = Counter(fold(labels[code]) for code in present)
        shared = [code for code in present if uses[fold(labels[code])] > 1]
        if shared:
            warn(
                DataWarning,
                f"Several codes of {where} have the label {labels[shared[0]]!r}. Each such label is "
                "followed by its code, so that they stay distinct. Merge them if they mean the same.",
            )
        names = {code: labels[code] for code in present}
        names |= {code: f"{labels[code]} ({text(code)})" for code in shared}
        return pd.Categorical(codes.map(names), categories=list(names.values()))
