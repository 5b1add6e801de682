"""Every verb against a listing of all lives, on an uneven grid with two absorbing states."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests import lives
from tests.helpers import pick, warns
from tests.lives import EDGES, LIVING, STATES, TIMING, central, law, mean, standard

POOL = {"ill": ["b", "c"]}
CASES = {
    "plain": {},
    "stop, end": {"close": "stop", "timing": "end"},
    "timing frame": {"timing": TIMING},
    "ranges": {"timing": 0.3, "age_ranges": [60, 61, 64.5]},
    "from_age, pool": {"from_age": [61, 63.5], "pool": POOL, "timing": TIMING},
    "all at once": {"from_age": 61, "age_ranges": [60, 63.5, 68], "pool": POOL, "timing": "start"},
}
cases = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def run(verb, case, *args, expect=(), **options):
    """Call a verb with the options of a case. It must give the warnings in `expect`."""
    case = dict(case)
    chain = lives.chain(case.pop("close")) if "close" in case else lives.closed_chain()
    if "from_age" in case:
        expect = [*expect, "of those alive at .* would still be alive at 68"]
    with warns(*expect):
        return getattr(chain, verb)(*args, **case, **options)


def oracle(score, row, case, **more):
    """The law of `score(moves in the row's age range, all moves)`."""
    options = {name: case[name] for name in ("timing", "close", "pool") if name in case}

    def windowed(moves):
        return score([m for m in moves if row.age_start <= m.start < row.age_end], moves)

    return law(windowed, row.initial_state, getattr(row, "from_age", 60), **options, **more)


def outcomes(row, case):
    living = ["a", "ill"] if "pool" in case else LIVING
    return living if row.outcome_state == "total" else [row.outcome_state]


def additive(name, row, case):
    """The score of a standard reward or `epis` in a row."""
    states, sign = outcomes(row, case), -1 if name == "xcnt" else 1
    kind = {"lexp": "ttbt", "ftbt": "ftbt", "epis": "ncnt"}.get(name, name)

    def score(moves, whole):
        first = name == "epis" and row.age_start == whole[0].start and whole[0].origin in states
        return first + sign * sum(standard(kind[0], kind[1:], m, s) for m in moves for s in states)

    return score


@cases
@pytest.mark.parametrize("selection", "nxutf")
def test_standard_rewards(selection, case):
    names = [selection + value for value in ("cnt", "tbt", "atr", "amp", "att")]
    table = run("rewards", case, names)
    assert table["reward"].nunique() == 5
    for row in table.iloc[:: 1 if not case else 3].itertuples():
        expected = mean(oracle(additive(row.reward, row, case), row, case))
        assert row.estimate == pytest.approx(expected, abs=1e-9), row


@cases
def test_composites_are_ratios_of_expectations(case):
    parts = {
        "mdur": ("lexp", "epis"),
        "maan": ("natr", "ncnt"),
        "maax": ("xatr", "xcnt"),
        "mais": ("tatt", "lexp"),
    }
    expect = ["mdur is the time in the range"] if "age_ranges" in case else []
    for row in run("rewards", case, list(parts), expect=expect).itertuples():
        top, bottom = (mean(oracle(additive(n, row, case), row, case)) for n in parts[row.reward])
        expected = top / abs(bottom) if bottom else np.nan
        assert row.estimate == pytest.approx(expected, abs=1e-8, nan_ok=True), row


@pytest.mark.parametrize("case", list(CASES.values())[::2], ids=list(CASES)[::2])
@pytest.mark.parametrize(
    ("count", "age", "ends", "entries"),
    [
        ("ncnt[a]", "maan[a]", ["a"], True),
        ("xcnt1", "maax1", ["a"], False),
        ("stab", "maab", STATES[3:], True),
        ("ncnt[cancer death]p", "maab[cancer death]", ["cancer death"], True),
    ],
)
def test_state_detail(count, age, ends, entries, case):
    def moves_of(row, moves):
        """The moves behind a row, and their sign."""
        for move in moves:
            end = move.destination if entries else move.origin
            if move.origin != move.destination and end in ends:
                state = end if row.outcome_state == "total" else row.outcome_state
                if state in (move.origin, move.destination):
                    yield move, 1 if state == move.destination or "a" not in ends else -1

    counts, ages = run("rewards", case, count), run("rewards", case, age)
    for row, mean_age in zip(counts.itertuples(), ages["estimate"], strict=True):
        number = mean(oracle(lambda ms, _, r=row: sum(s for _, s in moves_of(r, ms)), row, case))
        summed = mean(oracle(lambda ms, _, r=row: sum(m.at for m, _ in moves_of(r, ms)), row, case))
        assert row.estimate == pytest.approx(number, abs=1e-10), row
        expected = summed / abs(number) if number else np.nan
        assert mean_age == pytest.approx(expected, abs=1e-7, nan_ok=True), row


def test_signs():
    table = lives.closed_chain().rewards(
        ["ncnt2", "ncnt2i", "ncnt2p", "ncnt2n", "xcnt", "xcntp", "tbtn", "tbt"]
    )
    of = {name: rows["estimate"].to_numpy() for name, rows in table.groupby("reward")}
    assert set(np.sign(of["ncnt[b]"])) == {-1, 1}
    np.testing.assert_allclose(of["ncnt[b]i"], -of["ncnt[b]"])
    np.testing.assert_allclose(of["ncnt[b]p"], abs(of["ncnt[b]"]))
    np.testing.assert_allclose(of["ncnt[b]n"], -abs(of["ncnt[b]"]))
    np.testing.assert_allclose(of["xcntp"], -of["xcnt"])
    np.testing.assert_allclose(of["ttbtn"], -of["lexp"])


def first_entry(target, avoid=()):
    def score(moves, whole):
        for move in whole:
            if move.destination in avoid:
                return None
            if move.destination == target:
                return move.at if move in moves else None
        return None

    return score


@pytest.mark.parametrize(
    ("case", "avoid"),
    [
        *((case, None) for case in CASES.values()),
        ({}, ["b"]),
        ({"pool": {"end": ["c", "cancer death"]}, "age_ranges": [61, 68]}, None),
    ],
)
def test_lifetime_risk_and_first_entry(case, avoid):
    risks, ages = (run("rewards", case, name, avoid=avoid) for name in ("lrsk", "mafn"))
    assert "total" not in set(risks["outcome_state"])
    for row, age in zip(risks.itertuples(), ages["estimate"], strict=True):
        inside = [*case.get("pool", {}).get(row.outcome_state, [row.outcome_state]), *(avoid or [])]
        outside = [state for state in LIVING if state not in inside]
        assert row.initial_state in [*outside, "total"]
        found = oracle(first_entry(row.outcome_state, avoid or ()), row, case, only=outside)
        risk = sum(found.values())
        assert row.estimate == pytest.approx(risk, abs=1e-12)
        assert age == pytest.approx(mean(found) / risk if risk else np.nan, nan_ok=True)


def check_moments(table, law_of):
    keys = [key for key in table.columns[: table.columns.get_loc("measure")] if key != "group"]
    for _, rows in table.groupby(keys):
        found = law_of(next(rows.itertuples()))
        got = dict(zip(rows["measure"], rows["estimate"], strict=True))
        variance = central(found, 2)
        assert got["mean"] == pytest.approx(mean(found), abs=1e-9)
        assert got["variance"] == pytest.approx(variance, abs=1e-8)
        if variance > 1e-12:
            assert got["sd"] == pytest.approx(variance**0.5)
            assert got["cv"] == pytest.approx(variance**0.5 / mean(found))
            assert got["skewness"] == pytest.approx(central(found, 3) / variance**1.5, abs=1e-7)
        else:
            assert got["variance"] == 0
            assert np.isnan(got["skewness"])


@cases
def test_moments(case):
    table = run("moments", case, ["lexp", "epis", "xcnt", "natr"])
    check_moments(table, lambda row: oracle(additive(row.reward, row, case), row, case))


def test_variance_within_and_between():
    table = lives.closed_chain().moments().query("outcome_state == 'b'")
    of = table.set_index(["measure", "initial_state"])["estimate"]
    shares = pd.Series(lives.INITIAL)
    assert of["variance_within"].index.tolist() == ["total"]
    assert of["variance_within", "total"] == pytest.approx(shares @ of["variance"][LIVING])
    between = shares @ (of["mean"][LIVING] - of["mean", "total"]) ** 2
    assert of["variance_between", "total"] == pytest.approx(between)


@cases
def test_discounted_values(case):
    worth = {(state, age): 1 + i + age / 7 for i, state in enumerate(LIVING) for age in EDGES[:-1]}
    frame = pd.DataFrame([(*key, v) for key, v in worth.items()], columns=["state", "age", "value"])
    fees = {("a", "b"): 5, ("b", "c"): -2, ("c", "c"): 1, ("b", "other death"): 7}
    rewards = [tidydtms.time_value(frame, name="time"), tidydtms.transition_value(fees, name="fee")]

    def law_of(row):
        states = [m for s in outcomes(row, case) for m in POOL.get(s, [s])]

        def earned(move):
            before, after = move.origin in states, move.destination in states
            if row.reward == "fee":
                credited = after if move.destination in LIVING else before
                return credited * fees.get(move[:2], 0)
            late = after and worth[move.destination, move.start] * (move.end - move.at)
            return before * worth[move.origin, move.start] * (move.at - move.start) + late

        def score(moves, whole):
            return sum(earned(m) * 1.05 ** (whole[0].start - (m.start + m.end) / 2) for m in moves)

        return oracle(score, row, {k: v for k, v in case.items() if k != "pool"})

    moments = run("moments", case, rewards, discount=0.05)
    check_moments(moments, law_of)
    means = moments.query("measure == 'mean'")["estimate"]
    np.testing.assert_allclose(run("rewards", case, rewards, discount=0.05)["estimate"], means)


@pytest.mark.parametrize("timing", ["mid", "end"])
def test_years_lost(timing):
    def lifetime(moves):
        return moves[-1].at - moves[0].start

    expected = {}
    for chance, moves in lives.lives("b", timing=timing):
        last = moves[-1]
        lost = {0.0: 1.0}
        if last.destination == "cancer death":
            lost = law(lifetime, last.origin, last.start, timing)
        for years, share in lost.items():
            expected[years] = expected.get(years, 0) + chance * share
    reward = tidydtms.years_lost("cancer death")
    table = lives.closed_chain().moments(reward, timing=timing)
    check_moments(
        table.query("initial_state == 'b' and outcome_state == 'total'"), lambda _: expected
    )
    got = pick(
        lives.closed_chain().rewards(reward, timing=timing),
        initial_state="b",
        outcome_state="total",
    )
    assert got == pytest.approx(mean(expected))


@cases
@pytest.mark.parametrize(
    "kind", ["time_in_state", "episodes", "first_entry", "last_exit", "absorption"]
)
def test_distributions(kind, case):
    def law_of(row):
        state = row.outcome_state
        if kind in ("time_in_state", "episodes"):
            return oracle(additive("epis" if kind == "episodes" else "lexp", row, case), row, case)
        if kind == "first_entry":
            outside = [s for s in LIVING if s not in POOL.get(state, [state])]
            return oracle(first_entry(state), row, case, only=outside)

        def last(moves, _):
            exits = [m for m in moves if m.origin == state != m.destination]
            events = (
                exits if kind == "last_exit" else [m for m in moves if "death" in m.destination]
            )
            return events[-1].at if events else None

        return oracle(last, row, case)

    table = run("distribution", case, kind)
    expect = ["only those absorbed"] if kind == "absorption" and "close" in case else []
    summary = run("distribution", case, kind, summary=True, expect=expect)
    keys = [
        key for key in ("initial_state", "outcome_state", "age_range", "from_age") if key in table
    ]
    summaries = dict(list(summary.groupby(keys)))
    for key, rows in table.groupby(keys):
        found = law_of(next(rows.itertuples()))
        values, chances = np.array(list(found)), np.array(list(found.values()))
        given = chances / chances.sum()
        np.testing.assert_allclose(rows["value"], values, atol=1e-9)
        np.testing.assert_allclose(rows["estimate"], chances if kind == "absorption" else given)
        sd = np.sqrt(given @ (values - given @ values) ** 2)
        quartiles = values[np.searchsorted(given.cumsum(), [0.25, 0.5, 0.75])]
        expected = [given @ values, sd, *quartiles]
        np.testing.assert_allclose(summaries[key]["estimate"], expected, atol=1e-9)


def test_absorption_by_cause_and_by_last_state_sum_to_their_chances():
    chain = lives.closed_chain()
    for state, reward in {"cancer death": "lrsk", "b": "stab"}.items():
        mass = (
            chain.distribution("absorption", state).query("initial_state == 'a'")["estimate"].sum()
        )
        assert mass == pytest.approx(
            pick(chain.rewards(reward), initial_state="a", outcome_state=state)
        )


@pytest.mark.parametrize("among", ["all", "alive"])
def test_occupancy(among):
    table = lives.chain("stop").occupancy(among=among)
    assert table["age"].unique().tolist() == EDGES
    for row in table.itertuples():

        def state_then(moves, row=row):
            seen = [moves[0].origin, *(m.destination for m in moves if m.end <= row.age)]
            return (
                None
                if among == "alive" and seen[-1] not in LIVING
                else seen[-1] == row.outcome_state
            )

        found = law(state_then, row.initial_state, close="stop")
        assert row.estimate == pytest.approx(mean(found) / sum(found.values()), abs=1e-12)
