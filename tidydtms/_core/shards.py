"""Data in pieces. A pandas frame is one piece; a Dask frame is many, held by its workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

T = TypeVar("T", covariant=True)
U = TypeVar("U")


class Shards(Protocol[T]):
    def map(self, function: Callable[..., U], *args: Any) -> Shards[U]:
        """Apply a function to each piece, and leave the results where they are."""

    def keep(self) -> Shards[T]:
        """Hold on to the pieces, which will be used many times."""

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        """Apply a function to each piece, and fetch the results, which must be small."""


@dataclass(frozen=True)
class Local(Shards[T]):
    """One piece, in this process."""

    piece: T

    def map(self, function: Callable[..., U], *args: Any) -> Shards[U]:
        return Local(function(self.piece, *args))

    def keep(self) -> Shards[T]:
        return self

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        return [function(self.piece, *args)]


def only(shards: Shards[U]) -> U:
    """The piece, where there is just one."""
    pieces: list[U] = shards.collect(lambda piece: piece)
    [piece] = pieces
    return piece
