"""Warnings about a panel, which are collected and then given with the most harmful first."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from operator import attrgetter
from typing import Self

from tidydtms._core.errors import DataWarning, GridWarning, warn


class Harm(IntEnum):
    """What it costs to ignore a warning, from the most to the least."""

    MISREAD = 0
    """The rows seem to mean something else than they were taken for."""
    BIAS = 1
    """The results are likely to be biased."""
    DOUBT = 2
    """Something was assumed that moves the results if it is wrong."""
    SLIGHT = 3
    """The data was most likely read as it was meant."""


@dataclass(frozen=True)
class Notice:
    """A warning that has not been given yet."""

    harm: Harm
    message: str
    options: Mapping[str, object] = field(default_factory=dict)
    """The options that settle it, if what was assumed is right."""
    of_grid: bool = False
    """Whether it is a `GridWarning`, and not a `DataWarning`."""


def as_typed(options: Mapping[str, object]) -> str:
    """Return options as they are typed in a call."""
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


class Notices(list[Notice]):
    """Notices that are given when their `with` block ends, even by an error, which they explain."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """Warn in order of harm. If options settle several, the last has them all in one line."""
        self.sort(key=attrgetter("harm"))
        messages = [notice.message for notice in self]
        settled = [notice.options for notice in self if notice.options]
        if len(settled) > 1 and self[0].harm != Harm.MISREAD:  # else the rest may not apply
            line = as_typed({name: value for options in settled for name, value in options.items()})
            messages[-1] += f" If you agree with each, one line settles these warnings: {line}"
        for notice, message in zip(self, messages, strict=True):
            if notice.of_grid:
                warn(GridWarning, message)
            else:
                warn(DataWarning, message)
