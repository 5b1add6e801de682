import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import tidydtms
from tests import lives
from tests.helpers import assert_same, long_table, totals, warns

TABLE = long_table(lives.CHANCES, lives.EDGES[:-1], lives.STATES)
VERBS = {
    "rewards": lambda c: c.rewards(
        ["mdur", "mais", "maax2", "lrsk", "mafn", tidydtms.years_lost("cancer death")],
        from_age=[60, 61],
    ),
    "moments": lambda c: c.moments(
        ["lexp", "natr", tidydtms.years_lost("cancer death")], timing=0.3
    ),
    "sums": lambda c: c.distribution("time_in_state", age_ranges=[60, 68]),
    "ages": lambda c: c.distribution("last_exit", summary=True, age_ranges=[60, 68]).query(
        "measure in ['mean', 'sd']"
    ),
    "occupancy": lambda c: c.occupancy(among="alive"),
}


@pytest.mark.parametrize("close", ["exit", "open"])
@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
@pytest.mark.parametrize("column", ["probability", "rate"])
def test_derivatives_equal_numeric_ones(verb, close, column):
    noise = np.random.default_rng(1).normal(size=lives.CHANCES.shape) * lives.CHANCES
    direction = (noise - lives.CHANCES * noise.sum(axis=-1, keepdims=True)).ravel()
    table = TABLE.rename(columns={"probability": column})
    if column == "rate":
        moves = (table["origin"] != table["destination"]).to_numpy()
        table, direction = table[moves], direction[moves]
    make = tidydtms.from_rates if column == "rate" else tidydtms.from_probabilities

    def result(shift, cov=None):
        shifted = table.assign(**{column: table[column] + shift * direction})
        return verb(make(shifted, cov=cov, initial=lives.INITIAL, exit_age=68, close=close))

    expected = {"exit": "still be alive", "rate": "two moves within an interval"}
    with warns(*(text for cause, text in expected.items() if cause in (close, column))):
        numeric = (result(1e-5)["estimate"] - result(-1e-5)["estimate"]).abs() / 2e-5
        found = result(0, np.outer(direction, direction))["std_error"]
    np.testing.assert_allclose(found, numeric, rtol=1e-5, atol=1e-6)


def test_our_own_probabilities_come_back(model):
    chain = model.chain(by="sex", initial={"none": 1}, base_age=90)
    table = chain.probabilities()
    for by in (None, "sex", "group"):
        back = tidydtms.from_probabilities(table, cov=table.dtms.cov(), by=by).rewards("mdur")
        pd.testing.assert_frame_equal(back, chain.rewards("mdur"), rtol=1e-6)
    assert tidydtms.from_probabilities(table).rewards()["std_error"].isna().all()


@warns("has one age", "two moves within an interval")
def test_rates():
    rates = pd.DataFrame(
        [(0, "a", "b", 0.2), (0, "a", "dead", 0.1), (0, "b", "dead", 0.4)],
        columns=["age", "origin", "destination", "rate"],
    )
    got = tidydtms.from_rates(rates, exit_age=2.5).probabilities()["estimate"]
    expected = expm(2.5 * np.array([[-0.3, 0.2, 0.1], [0, -0.4, 0.4], [0, 0, 0]]))
    np.testing.assert_allclose(got, expected[:2].ravel())


def test_a_state_that_nobody_is_in_needs_no_row():
    got = tidydtms.from_probabilities(TABLE.query("age > 60 or origin == 'a'")).rewards()
    assert got["estimate"].isna().tolist() == got["initial_state"].isin(["b", "c"]).tolist()
    assert_same(totals(got), totals(tidydtms.from_probabilities(TABLE).rewards()))


def changed(value):
    return TABLE.assign(probability=TABLE["probability"].mask(TABLE.index == 21, value))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed(-0.1), {}, "b -> b at age 61 is negative"),
        (changed(np.nan), {}, "b -> b at age 61 is missing"),
        (changed(0.9), {}, "from 'b' at age 61 sum to"),
        (
            TABLE.query("not (age == 61 and origin == 'b')"),
            {},
            "'b' can be reached at age 61, but has no row",
        ),
        (pd.concat([TABLE, TABLE[21:22]]), {}, "b -> b at age 61 has duplicate rows"),
        (TABLE, {"cov": np.eye(3)}, r"wrong shape.*\(60, 60\)"),
        (TABLE, {"cov": -np.eye(60)}, "not a covariance"),
        (TABLE, {"absorbing": "c"}, "leaves an absorbing state"),
        (TABLE.drop(columns="origin"), {}, "Unknown column 'origin'"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(tidydtms.DtmsError, match=message):
        tidydtms.from_probabilities(table, **options)


def test_observed_initial_shares(df):
    model, rows = df.dtms.fit("age + sex + drinks"), df.dtms.transitions()
    high = next(
        age
        for age in range(96, 110)
        if len(rows.query(f"sex == 'male' and 95 <= age < {age}")) >= 50
    )
    for profile, query in [
        ({"at": {"drinks": 3}}, "age == 50"),
        ({"at": {"sex": "male"}, "initial_ages": (52, 60)}, "sex == 'male' and 52 <= age < 60"),
        ({"by": {"sex": ["male"]}, "base_age": 95}, f"sex == 'male' and 95 <= age < {high}"),
    ]:
        expected = rows.query(query)["origin"].value_counts(normalize=True)[
            ["none", "mild", "severe"]
        ]
        np.testing.assert_allclose(totals(model.occupancy(**profile))["estimate"][:3], expected)


@warns("still be alive at 81")
def test_default_grids(df):
    young = df[df["age"] <= 80]
    ragged = young.assign(age=young["age"] + 0.3 + young["id"] % 2 / 3)
    for frame, close, expected in [
        (young, "exit", "50-81"),
        (young, "stop", "50-80"),
        (ragged, "stop", "50-81"),
    ]:
        assert frame.dtms.fit().rewards(close=close)["age_range"][0] == expected


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        ([[0.6, 0.1, 0.1, 0.2], [0.1, 0.3, 0.5, 0.1]], [[1 / 3, 2 / 3], [5 / 6, 1 / 6]]),
        ([[0.9, 0.1, 0, 0], [0.1, 0.5, 0.3, 0.1]], [[0.75, 0.25], [0.75, 0.25]]),
        ([[0.9, 0.1, 0, 0], [0.5, 0.5, 0, 0]], [[0.5, 0.5], [0.5, 0.5]]),
    ],
    ids=["each state's own", "those of all states", "equal"],
)
@warns("still be alive")
def test_causes_of_death_in_the_closing_interval(last, expected):
    chances = np.array([[[0.7, 0.1, 0.1, 0.1]] * 2, last])
    table = long_table(chances, [0, 1], ["a", "b", "cancer death", "other death"])
    closing = tidydtms.from_probabilities(table, close="exit").probabilities().query("age == 1")
    np.testing.assert_allclose(
        closing["estimate"].to_numpy().reshape(2, 4), np.pad(expected, [(0, 0), (2, 0)])
    )


def test_closing_warns_from_five_survivors_in_a_hundred():
    def close(surviving):
        table = long_table(np.array([[[surviving, 1 - surviving]]]), [0], ["alive", "dead"])
        return tidydtms.from_probabilities(table, exit_age=1, close="exit")

    with warns("6% of group 'all' would still be alive"):
        close(0.06)
    close(0.04)


@warns("still be alive at 61")
def test_the_closing_interval_needs_no_age_beyond_the_data(df):
    model = df[df["age"] <= 60].dtms.fit("C(age)")
    expected = totals(model.rewards(close="stop"))["estimate"].iloc[-1]
    alive = 1 - totals(model.occupancy(close="stop"))["estimate"].iloc[-1]
    assert totals(model.rewards())["estimate"].iloc[-1] == pytest.approx(expected + alive / 2)
