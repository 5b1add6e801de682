"""Ages give one result however a file has stored them."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.helpers import assert_same, long_table, on_dask, pick, warns

STORED = {
    "float32": lambda ages: ages.astype("float32"),
    "widened": lambda ages: ages.astype("float32").astype(float),
    "8 decimals": lambda ages: ages.round(8),
    "6 decimals": lambda ages: ages.round(6),
    "3 decimals": lambda ages: ages.round(3),
    "2 decimals": lambda ages: ages.round(2),
    "2 decimals, widened": lambda ages: ages.round(2).astype("float32").astype(float),
}
each_storage = pytest.mark.parametrize("store", STORED.values(), ids=STORED)
MONTHS = np.arange(63 * 12 + 1, 67 * 12)
RETIRING = np.where(MONTHS == 65 * 12, 0.6, 0.01)
TABLE = long_table(
    np.stack([1 - RETIRING, RETIRING], -1)[:, None], MONTHS / 12, ["work", "retired"]
)


@pytest.fixture(scope="module")
def careers():
    return tidydtms.from_probabilities(TABLE, absorbing="retired").simulate(800, rng=1)


@each_storage
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "I(1 * (age == 65))"},
        {"formula": "I(1 * (age == 65)) + I(1 * (age >= 769 / 12))", "gaps": "bridge"},
        {"formula": "age", "gaps": "bridge", "deaths": "exact"},
        {"method": "counts"},
    ],
    ids=str,
)
def test_monthly_ages(careers, store, options):
    df = careers[(careers.index % 7 > 0) | ("gaps" not in options)]
    exact, stored = (
        frame.dtms.fit(absorbing="retired", close="stop", alive_until="age", **options)
        for frame in (df, df.assign(age=store(df["age"])))
    )
    pd.testing.assert_frame_equal(stored.rewards(), exact.rewards(), rtol=1e-9)
    if options.get("formula") != "age":
        spike = pick(stored.probabilities(), age=65, destination="retired")
        assert spike == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize(
    ("parts", "digits", "offset"),
    [(4, 1, 0), (52, 3, 0), (365.25 / 7, 4, 2609 * 7 / 365.25 - 50), (12, 2, 1 / 24)],
)
def test_other_lattices(df, parts, digits, offset):
    ages = 50 + offset + (df["age"] - 50) / parts
    exact, stored = (df.assign(age=a).dtms.fit("age").rewards() for a in (ages, ages.round(digits)))
    pd.testing.assert_frame_equal(stored, exact, rtol=1e-9)


def test_on_dask(careers):
    stored = on_dask(careers.assign(age=careers["age"].round(2)))
    options = {"method": "counts", "absorbing": "retired", "close": "stop"}
    assert_same(*(frame.dtms.fit(**options).rewards() for frame in (stored, careers)))


@each_storage
def test_each_subject_on_a_lattice_of_their_own(df, store):
    ages = 50 + df["id"] / 777 + (df["age"] - 50) / 12
    options = {"gaps": "bridge", "deaths": "exact", "alive_until": "age"}
    exact, stored = (df.assign(age=a).dtms.fit("1", **options) for a in (ages, store(ages)))
    assert stored.loglik == pytest.approx(exact.loglik, rel=1e-12)


@each_storage
@pytest.mark.parametrize("columns", [["age"], ["died"], ["age", "died"]])
@pytest.mark.parametrize("last", [70.1, 70 + 1 / 12, 70 + 2 / 12])
def test_a_death_at_the_age_of_the_last_visit(store, columns, last):
    df = pd.DataFrame({"id": 1, "age": [last - 1, last], "state": ["well", "ill"], "died": last})
    stored = df.assign(**{name: store(df[name]) for name in columns})
    options = {"death_age": "died", "absorbing": "dead"}
    assert stored.dtms.transitions(**options)["destination"].tolist() == ["ill", "dead"]
    with pytest.raises(tidydtms.DtmsError, match="life after absorption"):
        stored.assign(died=last - 0.02).dtms.transitions(**options)


@each_storage
def test_tables_spells_and_transitions(careers, store):
    rates = TABLE.query("destination == 'retired'").rename(columns={"probability": "rate"})
    exact, stored = (
        tidydtms.from_rates(table, absorbing="retired").rewards(from_age=store(MONTHS / 12)[[0, 7]])
        for table in (rates, rates.assign(age=store(rates["age"])))
    )
    assert_same(stored, exact)

    spells = careers.groupby("id")["age"].agg(start="min", end="max").assign(state="work")
    exact, stored = (
        tidydtms.from_spells(frame, step=1 / 12, absorbing=[])
        for frame in (spells, spells.assign(start=store(spells["start"]), end=store(spells["end"])))
    )
    pd.testing.assert_frame_equal(stored, exact)

    rows = careers.dtms.transitions(absorbing="retired").drop(columns="age_end")
    frames = (rows, rows.assign(age=store(rows["age"])))
    with warns("each transition is taken to last 0.0833333"):
        fits = [frame.dtms.fit("age", absorbing="retired") for frame in frames]
    assert_same(*(fit.rewards(close="stop") for fit in fits))


def test_ages_in_options_may_be_typed_rounded(careers):
    model = careers.dtms.fit("age", absorbing="retired", close="stop")
    typed = model.rewards(base_age=63.17, exit_age=66.92, from_age=64.08)
    assert typed.equals(model.rewards(base_age=758 / 12, exit_age=803 / 12, from_age=769 / 12))
    with pytest.raises(tidydtms.DtmsError, match="not on the grid"):
        model.rewards(from_age=64.05)


def test_ages_that_are_meant_stay(df):
    for ages in (df["age"] + 0.33, df["age"] + df["id"] % 10 / 10):
        rows = df.assign(age=ages).dtms.transitions()
        np.testing.assert_allclose(np.unique(rows["age"].round(9))[:9], np.unique(ages)[:9], 1e-14)
    entry = np.random.default_rng(1).uniform(50, 60, 2001)[df["id"]]
    ages = (entry + (df["age"] - 50) / 4).round(1)
    assert df.assign(age=ages).dtms.transitions(step=0.25, gaps="bridge")["age"].isin(ages).all()
    spells = pd.DataFrame({"id": 1, "start": [60.1, 60.6], "end": [60.6, 61.4], "state": [*"ab"]})
    assert tidydtms.from_spells(spells, step=0.25, absorbing=[])["age"][0] == 60.1


def test_typed_ages_that_are_meant_stay(df):
    for offset, base in ((23 / 24, 65), (0.25, 65.3)):
        table = df.assign(age=df["age"] + offset).dtms.fit().rewards(base_age=base)
        assert table["age_start"][0] == base
