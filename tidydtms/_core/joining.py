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


def _covariance(influence: Matrix, reach: Matrix, explained: Array) -> Array:
    return np.asarray(dense(influence.T @ reach) - explained @ explained.T)


def _merge(blocks: list[Block]) -> dict[Block, tuple[Block, Array | None]]:
    """One block of independent variables in place of several that overlap."""
    if len(blocks) < 2:
        return {block: (block, None) for block in blocks}
    overlaps = [block.overlap for block in blocks if block.overlap]
    fine = [overlap for overlap in overlaps if overlap.classes is not None]
    if len(fine) < len(overlaps):
        overlaps = [overlap.pooled() for overlap in overlaps]
    influence, reach, explained, complete = _side_by_side(overlaps)
    owner = np.repeat(np.arange(len(blocks)), [len(overlap.loadings) for overlap in overlaps])
    lost = np.unique(owner[~complete])
    unpooled = np.isin(owner, [n for n, b in enumerate(blocks) if b.overlap in fine])
    if len(lost) > 1 and not unpooled[~complete].all():
        raise DtmsError(
            "Some of these results were joined with a saved one, and lost the covariance of initial "
            "shares from windows off the fit's grid. Join them all in one call of concat()."
        )

    covariance = _covariance(influence, reach, explained)
    covariance = np.where(complete[:, None], covariance, covariance.T)
    if len(lost) > 1:
        covariance[np.ix_(unpooled, unpooled)] = _covariance(*_side_by_side(fine)[:3])
    for number, overlap in enumerate(overlaps):
        covariance[np.ix_(owner == number, owner == number)] = overlap.loadings @ overlap.loadings.T
    loadings = root(covariance)[0]

    digest = hashlib.sha256(" ".join(block.name for block in blocks).encode() + loadings.tobytes())
    joint = Overlap(loadings, influence, reach, explained, complete, overlaps[0].classes)
    merged = Block(
        blocks[0].source, digest.hexdigest()[:16], loadings.shape[1], joint, blocks[0].df
    )
    return {
        block: (merged, np.linalg.pinv(overlap.loadings) @ loadings[owner == number])
        for number, (block, overlap) in enumerate(zip(blocks, overlaps, strict=True))
    }
