"""`decompose` and `sensitivity`."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests import lives
from tests.helpers import KEYS, assert_same, long_table, totals, warns

OTHER = np.random.default_rng(8).dirichlet([4, 3, 2, 1, 1], (4, 3))
COST = tidydtms.transition_value({("a", "b"): 3, ("b", "other death"): -1}, name="cost")
QALY = tidydtms.time_value({"a": 1, "b": 0.6}, name="qaly")
LOST = tidydtms.years_lost("cancer death")
CALLS = pytest.mark.parametrize(
    ("names", "options"),
    [
        (["lexp", "epis", "mdur", "maab", "mais", "lrsk", "mafn", COST, LOST], {}),
        (["lexp", "mdur", "lrsk", "mafn"], {"from_age": [60, 63.5], "pool": {"ill": ["b", "c"]}}),
        (["epis", "xcnt", "lrsk"], {"age_ranges": [60, 61, 64.5], "avoid": "c"}),
        ([QALY, LOST], {"discount": 0.05, "from_age": 61, "timing": lives.TIMING}),
    ],
)


def chain(chances, close, initial=lives.INITIAL):
    table = long_table(chances, lives.EDGES[:-1], lives.STATES)
    return tidydtms.from_probabilities(table, initial=initial, exit_age=68, close=close)


def both(close):
    return tidydtms.concat(
        {"x": lives.chain(close), "y": chain(OTHER, close, {"a": 0.9, "c": 0.1})}
    )


def sums(parts):
    """Of the components but the total, in the order of the totals."""
    keys = [key for key in (*KEYS, "from_age") if key in parts]
    return (
        parts.query("component != 'total'").groupby(keys, sort=False)["estimate"].sum(min_count=1)
    )


@CALLS
@pytest.mark.parametrize("close", ["exit", "stop", "open"])
@pytest.mark.parametrize("omit", ["stay", "death"])
def test_the_parts_add_up_to_the_contrast(names, options, close, omit):
    with warns("still be alive") if close == "exit" else warns():
        chains = both(close)
        parts = chains.decompose("scenario", "x", "y", names, omit=omit, **options)
        swapped = chains.decompose("scenario", "y", "x", names, omit=omit, **options)
        gap = totals(chains.rewards(names, **options)).dtms.contrast("scenario", "x", "y")
    total = parts.query("component == 'total'")
    assert total[KEYS].to_numpy().tolist() == gap[KEYS].to_numpy().tolist()
    np.testing.assert_allclose(total["estimate"], gap["estimate"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(sums(parts), gap["estimate"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(swapped["estimate"], -parts["estimate"], atol=1e-9)


@CALLS
@pytest.mark.parametrize("close", ["stop", "open"])
@pytest.mark.parametrize(
    ("omit", "move"), [("stay", (0, 1, 3)), ("stay", (3, 0, 1)), ("death", (1, 2, 2))]
)
def test_sensitivity_is_the_numeric_derivative(names, options, close, omit, move):
    interval, origin, destination = move
    direction, causes = np.zeros((4, 3, 5)), lives.CHANCES[interval, origin, 3:]
    direction[interval, origin] = (
        np.r_[0, 0, 0, -causes / causes.sum()] if omit == "death" else -np.eye(5)[origin]
    )
    direction[move] += 1
    up, down = (
        totals(chain(lives.CHANCES + h * direction, close).rewards(names, **options))["estimate"]
        for h in (1e-5, -1e-5)
    )
    found = lives.chain(close).sensitivity(names, omit=omit, **options)
    place = [lives.EDGES[interval], lives.STATES[origin], lives.STATES[destination]]
    found = found[(found[["age", "origin", "destination"]] == place).all(axis=1)]
    np.testing.assert_allclose(found["estimate"], (up - down) / 2e-5, rtol=1e-6, atol=1e-7)


@warns("still be alive")
def test_a_gap_in_one_move_at_one_age_is_all_there():
    changed = lives.CHANCES.copy()
    changed[2, 1] += [0.05, -0.05, 0, 0, 0]
    chains = tidydtms.concat({"x": chain(changed, "exit"), "y": lives.chain()})
    parts = chains.decompose("scenario", "x", "y", bands=[63.5, 64.5])
    assert parts["band"].unique().tolist() == ["60-63.5", "63.5-64.5", "64.5-68", "all"]
    found = parts.loc[parts["estimate"].abs() > 1e-12, ["component", "band"]].drop_duplicates()
    assert found.to_numpy().tolist() == [["b -> a", "63.5-64.5"], ["total", "all"]]


def test_rows_that_one_table_lacks_make_no_part_of_the_gap():
    """All of x start in a, so its table needs no other rows at the first age. Those of y stand in."""
    table = long_table(OTHER, lives.EDGES[:-1], lives.STATES).query("age > 60 or origin == 'a'")
    filled = OTHER.copy()
    filled[0, 1:] = lives.CHANCES[0, 1:]
    found, expected = (
        tidydtms.concat({"x": x, "y": lives.chain("stop")}).decompose("scenario", "x", "y")
        for x in (tidydtms.from_probabilities(table, exit_age=68), chain(filled, "stop", {"a": 1}))
    )
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"average": "group"}, {"by": "educ", "from_age": 70}])
def test_the_total_is_the_contrast_in_estimate_and_error(model, options):
    parts = model.decompose("sex", "female", "male", ["lexp", "mdur"], **options)
    by = [*filter(None, [options.get("by")]), "sex"]
    gap = totals(model.rewards(["lexp", "mdur"], **options | {"by": by}))
    gap = gap.dtms.contrast("sex", "female", "male")
    total = parts.query("component == 'total'")
    assert_same(total, gap)
    assert total["group"].tolist() == gap["group"].tolist()
    moves = parts.query("component != 'total'")[:10].dtms.derive(lambda s: s.sum())
    assert_same(moves, gap[:1], rtol=1e-6)


def test_rates_bring_a_timing_of_their_own():
    rates = pd.DataFrame({"age": [60, 70] * 2, "origin": "alive", "destination": "dead"})
    rates = rates.assign(rate=[0.02, 0.1, 0.05, 0.2], sex=["f", "f", "m", "m"])
    chains = tidydtms.from_rates(rates, by="sex", cov=1e-5 * np.eye(4))
    parts = chains.decompose("sex", "f", "m").query("outcome_state == 'total'")
    assert parts["component"].tolist() == ["alive -> dead", "initial", "timing", "total"]
    assert 0 < parts["estimate"].iloc[2] < parts["estimate"].iloc[0] / 4
    assert_same(parts[-1:], chains.rewards().dtms.contrast("sex", "f", "m")[-1:])


def test_what_cannot_be_decomposed_is_named(model):
    for options, cause in [
        ({"names": "lrsk", "average": "group"}, "do not give 'lrsk'"),
        ({"close": "open", "average": "group"}, "beyond the grid"),
        ({"bands": [60.5, 70]}, "rising ages of the grid"),
        ({"omit": "dead"}, "Did you mean 'death'"),
    ]:
        with pytest.raises(tidydtms.DtmsError, match=cause):
            model.decompose("sex", "female", "male", **options)
    with pytest.raises(tidydtms.DtmsError, match="`by` variable"):
        model.chain(by="educ").decompose("sex", "female", "male")
