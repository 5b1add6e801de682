"""Data in pieces. A pandas frame is one piece, and a Dask frame is many that its workers hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

T = TypeVar("T", covariant=True)
U = TypeVar("U")


class Shards(Protocol[T]):
    """Pieces of data, on which reshaping and fitting work by mapping and then adding up."""

    def map(self, function: Callable[..., U], *args: Any) -> Shards[U]:
        """Apply a function to each piece, and leave the results where they are."""

    def keep(self) -> Shards[T]:
        """Keep the pieces in memory, because they will be used many times."""

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        """Apply a function to each piece, and fetch the results, which must be small."""


@dataclass(frozen=True)
class Local(Shards[T]):
    """A single piece, which is held in this process."""

    piece: T

    def map(self, function: Callable[..., U], *args: Any) -> Shards[U]:
        return Local(function(self.piece, *args))

    def keep(self) -> Shards[T]:
        return self

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        return [function(self.piece, *args)]


def only(shards: Shards[U]) -> U:
    """Return the single piece of data that is not split, such as a pandas frame."""
    pieces: list[U] = shards.collect(lambda piece: piece)
    [piece] = pieces
    return piece
