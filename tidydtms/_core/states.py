"""Which states there are, in what order, and which of them absorb."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

from tidydtms._core.errors import DataWarning, DtmsError, check_limit, listing, warn
from tidydtms._core.labels import TOTAL, States, as_list, fold, position

_DEATH_WORDS = frozenset({"dead", "death", "died", "deceased"})
_LOST = re.compile(r"censor|lost|drop|attri|miss|unknown|refus|^-\d|^\.", re.IGNORECASE)


def is_death(label: str) -> bool:
    return fold(label) in _DEATH_WORDS


def check_state_count(count: int, column: object) -> None:
    check_limit("states", count, f"Check that {column!r} is the state column, or merge states.")


def find_absorbing(labels: Sequence[str], left: Collection[str], absorbing: Any) -> list[str]:
    """The states named in `absorbing`; by default those never `left` and those that mean death."""
    if absorbing is not None:
        named = {position("state in `absorbing`:", s, labels) for s in as_list(absorbing)}
        return [labels[i] for i in sorted(named)]
    found = [label for label in labels if label not in left or is_death(label)]
    doubtful = [s for s in found if _DEATH_WORDS.isdisjoint(re.split(r"[\W_]+", s.casefold()))]
    if doubtful and len(found) < len(labels):
        warn(
            DataWarning,
            f"Nobody leaves {listing(doubtful)}, so it is taken as absorbing: time there does not "
            f"count as life. Short follow-up looks the same. Pass absorbing={found!r} to confirm, "
            "or name the right states in `absorbing` ([] for none)."
            + " A label for lost to follow-up belongs in `missing` or, if those people are known to be "
            "alive, in `unknown`." * any(_LOST.search(label) for label in doubtful),
        )
    if not found:
        warn(
            DataWarning,
            "No absorbing state was found, so nobody dies and counting stops at `exit_age`. "
            "Pass absorbing=[] to confirm, or name the states in `absorbing`.",
        )
    return found


def settle_states(
    labels: Sequence[str], left: Collection[str], states: Any, absorbing: Any
) -> States:
    """Order the observed `labels` by the user's `states`, with the absorbing ones last."""
    if TOTAL in labels:
        raise DtmsError("A state is called 'total', which results use for sums. Rename that state.")
    order = [labels[position("state in `states`:", s, labels)] for s in as_list(states)]
    if len(set(order)) < len(order):
        raise DtmsError(f"`states` names a state twice: {listing(order, 50)}. List each once.")
    ends = find_absorbing(labels, left, absorbing)
    unlisted = [label for label in labels if label not in order]
    forgotten = [label for label in unlisted if label not in ends]
    if order and forgotten:
        raise DtmsError(
            f"The data holds states that `states` does not list: {listing(forgotten)}. "
            "Add them to `states`, or recode them."
        )
    order += unlisted
    living = tuple(label for label in order if label not in ends)
    if not living:
        raise DtmsError(
            f"There is nothing to fit: no state is ever left, so all of {listing(order)} absorb. "
            "Check the state column, or name the absorbing states in `absorbing`."
        )
    return States(living, tuple(label for label in order if label in ends))
