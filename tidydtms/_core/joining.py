"""The joint uncertainty of results that were computed apart."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Matrix, dense
from tidydtms._core.errors import DtmsError
from tidydtms._core.uncertainty import Block, Overlap, Uncertainty, root


def stack(parts: Sequence[Uncertainty], independent: bool = False) -> Uncertainty:
    """The rows of several uncertainties. Those of one source keep their joint covariance."""
    sources = dict.fromkeys(block.source for part in parts for block in part.blocks)
    if len(sources) > 1 and not independent:
        raise DtmsError(
            "These results come from different fits, so their covariance is not known. If the "
            "fits rest on separate samples, pass independent=True; otherwise compute all the "
            "results from one model."
        )
    # Each old block becomes a new one or, through a matrix, part of one.
    becomes: dict[Block, tuple[Block, Array | None]] = {}
    for source in sources:
        runs = [[block for block in part.blocks if block.source == source] for part in parts]
        becomes |= {block: (block, None) for block in _independent_blocks(runs)}
        becomes |= _merge(list(dict.fromkeys(b for run in runs for b in run if b.overlap)))
    blocks = tuple(dict.fromkeys(block for block, _ in becomes.values()))
    columns, width = _columns(blocks), sum(block.width for block in blocks)
    replicated = len(sources) == 1 and all(part.replicated for part in parts if part.blocks)

    stacked = []
    for part in parts:
        old = part.values if replicated else part.loadings()
        new = np.full((len(old), width), 0.0 if part.blocks else np.nan)
        for block, place in _columns(part.blocks).items():
            target, matrix = becomes[block]
            new[:, columns[target]] = old[:, place] if matrix is None else old[:, place] @ matrix
        stacked.append(new)
    return Uncertainty(np.concatenate(stacked), blocks, replicated)


def _columns(blocks: Sequence[Block]) -> dict[Block, slice]:
    ends = np.cumsum([block.width for block in blocks])
    return {b: slice(end - b.width, end) for b, end in zip(blocks, ends, strict=True)}


def _independent_blocks(runs: list[list[Block]]) -> list[Block]:
    """One source's blocks without an overlap.

    Files of release 0.1 hold initial shares in such blocks, each independent of those before it.
    They can be joined only where one result's blocks continue the other's.
    """
    plain = [[block for block in run if block.overlap is None] for run in runs]
    longest = max(plain, key=len)
    if any(run != longest[: len(run)] for run in plain):
        raise DtmsError(
            "These results were saved from separate copies of one model, so the covariance of "
            "their initial shares is not known. Compute them again from the model."
        )
    return longest


def _side_by_side(overlaps: Sequence[Overlap]) -> tuple[Matrix, Matrix, Array, Array]:
    return (
        scipy.sparse.hstack([overlap.influence for overlap in overlaps], format="csr"),
        scipy.sparse.hstack([overlap.reach for overlap in overlaps], format="csr"),
        np.vstack([overlap.explained for overlap in overlaps]),
        np.concatenate([overlap.complete for overlap in overlaps]),
    )


def _covariance(overlaps: Sequence[Overlap]) -> Array:
    """Of all their shares; NaN between two that are both incomplete."""
    influence, reach, explained, complete = _side_by_side(overlaps)
    products = np.where(complete[:, None], dense(influence.T @ reach), np.nan)
    return np.asarray(np.where(complete[:, None], products, products.T) - explained @ explained.T)


def _units(overlaps: Sequence[Overlap]) -> Matrix | None:
    """Side by side, with empty columns for the shares that have none."""
    rows = next((o.units.shape[0] for o in overlaps if o.units is not None), None)
    if rows is None:
        return None
    empty = (scipy.sparse.csr_array((rows, len(o.loadings))) for o in overlaps)
    parts = [
        blank if o.units is None else o.units for o, blank in zip(overlaps, empty, strict=True)
    ]
    return scipy.sparse.hstack(parts, format="csr")


def _merge(blocks: list[Block]) -> dict[Block, tuple[Block, Array | None]]:
    """One block of independent variables in place of several that overlap."""
    if len(blocks) < 2:
        return {block: (block, None) for block in blocks}
    overlaps = [block.overlap for block in blocks if block.overlap]
    owner = np.repeat(np.arange(len(blocks)), [len(overlap.loadings) for overlap in overlaps])
    fine = {n: overlap for n, overlap in enumerate(overlaps) if overlap.classes is not None}
    if len(fine) < len(overlaps):
        overlaps = [overlap.pooled() for overlap in overlaps]
    influence, reach, explained, complete = _side_by_side(overlaps)
    covariance, units = _covariance(overlaps), _units(overlaps)

    def fill(shares: Array, known: Array) -> None:
        place = np.ix_(shares, shares)
        covariance[place] = np.where(np.isnan(known), covariance[place], known)

    if 0 < len(fine) < len(overlaps):
        fill(np.isin(owner, list(fine)), _covariance(list(fine.values())))
    if units is not None:
        averaged = abs(units).sum(axis=0) > 0
        fill(
            averaged, (dense(units.T @ units) - explained @ explained.T)[np.ix_(averaged, averaged)]
        )
    for number, overlap in enumerate(overlaps):
        fill(owner == number, overlap.loadings @ overlap.loadings.T)
    if np.isnan(covariance).any():
        raise DtmsError(
            "Some of these results were saved, or joined with a saved one, and lost part of their "
            "covariance: that between averages, or between initial shares from windows off the fit's "
            "grid. Join them all in one call of concat(), and save them afterwards."
        )
    loadings = root(covariance)[0]

    digest = hashlib.sha256(" ".join(block.name for block in blocks).encode() + loadings.tobytes())
    joint = Overlap(loadings, influence, reach, explained, complete, overlaps[0].classes, units)
    merged = Block(
        blocks[0].source, digest.hexdigest()[:16], loadings.shape[1], joint, blocks[0].df
    )
    return {
        block: (merged, np.linalg.pinv(overlap.loadings) @ loadings[owner == number])
        for number, (block, overlap) in enumerate(zip(blocks, overlaps, strict=True))
    }
