"""Deaths in `death_age`: those that have no date, and the state that the others enter."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import tidydtms
from tests import designs
from tests.helpers import assert_same, on_dask, panel, pick, warns

DATED = {"death_age": "died", "alive_until": "age", "step": 1, "gaps": "bridge"}
UNMARKED = "'age_end' is only the latest age"


def with_dates(df, *dates):
    return df.assign(died=df["id"].map(dict(enumerate(dates, 1))).astype(float))


@pytest.fixture(scope="module")
def found():
    """Every death has a row at the next wave, two years on, and its date in `died`."""
    rng = np.random.default_rng(1)
    df = designs.survey(designs.Lives.simulate(3000, rng), rng, gap=(2, 2), entry=(50, 92))
    dead = df["state"] == "dead"
    return df.assign(
        died=df["id"].map(df[dead].set_index("id")["age"]),
        age=df["age"].mask(dead, df["age"].shift() + 2),
        state=df["state"].astype(str),
    )


@pytest.fixture(scope="module")
def half(found):
    return found.assign(died=found["died"].mask(found["id"] % 2 == 0))


@warns("only 6 clusters", may=["fewer than 50"])
def test_the_likelihood_by_hand():
    histories = ["0:a 3:dead", "0:a 1:a 5:dead", "0:a 2:a", "0:a 3:? 5:dead", "0:a", "0:a 2:dead"]
    df = with_dates(panel(*histories), None, 2.5, None, None, 3.2, None)

    def loglik(p):
        q = 1 - p
        undated = (1 - q**3) * q**3 * (1 - q**2) * (1 - q**2)
        return np.log(undated * q**2 * p * q**2 * q**3 * p)

    best = optimize.minimize_scalar(lambda p: -loglik(p), bounds=(0, 1), options={"xatol": 1e-9})
    model = df.dtms.fit("1", unknown="?", close="open", **DATED)
    assert model.loglik == pytest.approx(-best.fun)
    assert pick(model.probabilities(), age=0, destination="dead") == pytest.approx(best.x)
    assert pick(model.audit(), "count", item="deaths used") == 5
    assert pick(model.audit(), "count", item="deaths used that have no date") == 3


@pytest.mark.parametrize(
    "options", [{}, {"step": 0.5}, {"alive_until": "closes"}, {"ages": "completed"}], ids=str
)
def test_half_the_dates_give_about_the_same_life(found, half, options):
    def life(df):
        if "ages" in options:
            df = df.assign(age=np.floor(df["age"]), died=np.floor(df["died"]))
        return df.dtms.fit("age", **DATED | options).rewards().iloc[-1]["estimate"]

    assert life(half) == pytest.approx(life(found), abs=0.1)


@pytest.mark.parametrize("gaps", ["drop", "auto"])
def test_within_one_step_a_date_makes_no_difference(found, half, gaps):
    options = DATED | {"step": 2, "gaps": gaps}
    assert half.dtms.fit(**options).loglik == pytest.approx(found.dtms.fit(**options).loglik)


@pytest.mark.parametrize("ages", ["exact", "completed"])
def test_without_any_date_deaths_are_at_waves(found, ages):
    df = found.assign(died=np.nan, age=np.floor(found["age"]))
    options = {"step": 1, "gaps": "bridge", "ages": ages}
    waves = df.dtms.fit(deaths="wave", **options)
    assert df.dtms.fit(death_age="died", **options).loglik == pytest.approx(waves.loglik)


@warns(UNMARKED)
def test_undated_deaths_do_not_move_the_dated_ones_in_completed_years(half):
    df = half.assign(age=np.floor(half["age"]))
    table = df.dtms.transitions(ages="completed", **DATED).query("destination == 'dead'")
    np.testing.assert_allclose(table["age_end"], table["died"].fillna(table["age"] + 2))


def test_dates_of_birth_and_dask(half):
    expected = half.dtms.fit("age", **DATED)
    born = pd.Timestamp("1900-03-09")
    dates = {name: born + pd.to_timedelta(half[name] * 365.25, "D") for name in ("age", "died")}
    dated = half.assign(born=born, **dates).dtms.fit("age", birth="born", **DATED)
    assert dated.loglik == pytest.approx(expected.loglik, rel=1e-3)
    numbered = half.assign(state=half["state"].map({"ill": 1, "well": 2, "dead": 3}))
    model = on_dask(numbered, 3).dtms.fit("age", **DATED)
    assert_same(model.rewards(), expected.rewards(), rtol=1e-6)
    assert model.audit()["count"].equals(expected.audit()["count"])


@pytest.mark.parametrize("label", [3, 0, "D", "deceased", "gone"])
@pytest.mark.parametrize("row", ["later", "at the date", "in the year"])
@warns(UNMARKED)
def test_dated_deaths_enter_the_panels_own_state(half, label, row):
    at = {"later": half["age"], "at the date": half["died"], "in the year": half["died"] // 1}[row]
    at = at.where(at > half["age"].shift(), half["died"]).fillna(half["age"])
    df = half.assign(age=half["age"].mask(half["state"] == "dead", at))
    df = df[(df["state"] != "dead") | (df["id"] % 4 != 1)]  # some have only the date
    dated = DATED | {"deaths": "wave"}
    expected = df.dtms.transitions(**dated).replace("dead", str(label))
    renamed = df.assign(state=df["state"].mask(df["state"] == "dead", str(label)))
    for options in ({}, {"absorbing": label}):
        pd.testing.assert_frame_equal(renamed.dtms.transitions(**dated, **options), expected)


def ends(df, **options):
    table = df.dtms.transitions(**DATED, deaths="exact", **options)
    return table.groupby("id")["destination"].last().tolist()


def test_each_subjects_own_row_gives_the_cause():
    df = with_dates(panel("0:1 2:3", "0:1 2:4", "0:1 2:4", "0:1 2:1"), 0.5, 1.5)
    assert ends(df) == ["3", "4", "4", "1"]
    assert df.dtms.transitions(deaths="exact", **DATED)["age_end"].tolist() == [0.5, 1.5, 2, 2]
    assert ends(df.assign(age=df["age"].mask(df.index == 1)), absorbing=[3, 4]) == ends(df)
    df = with_dates(df, 0.5, 1.5, None, 2.5)
    with warns(r"cannot be told.*'3', '4'.*absorbing=\['3', '4', 'dead'\]"):
        assert ends(df) == ["3", "4", "4", "dead"]
    assert ends(df, absorbing=[3, 4, "dead"]) == ["3", "4", "4", "dead"]


def test_without_rows_to_go_by_the_options_decide():
    df = with_dates(panel("0:1 2:3", "0:1", "0:1 2:1"), None, 1.5)
    with warns(r"cannot be told.*absorbing=\['3'\]\. .*absorbing=\['3', 'dead'\]"):
        assert ends(df) == ["3", "dead", "1"]
    assert ends(df, absorbing=3) == ["3", "3", "1"]
    assert ends(df, absorbing=[3, "dead"]) == ["3", "dead", "1"]
    for options in ({"absorbing": 3}, {"states": [1, 3]}):
        assert ends(df[df["id"] > 1], **options) == ["3", "1"]
    with warns("cannot be told"):
        assert ends(df.replace("3", "emigrated"), absorbing="emigrated")[:2] == [
            "emigrated",
            "dead",
        ]


def test_a_living_state_after_the_date_is_still_an_error(found):
    early = found.assign(died=found["died"] - 3 * (found["id"] % 50 == 0))
    with pytest.raises(tidydtms.DtmsError, match="life after absorption"):
        early.dtms.audit(**DATED)


def test_a_death_row_before_its_date_is_a_warning():
    df = with_dates(panel("0:a 1:a 2.5:dead"), 3.5)
    with warns("For 1 subject, the death row comes before the age in column 'died'"):
        assert df.dtms.transitions(**DATED)["age_end"].tolist() == [1, 2.5]
    assert df.replace({"age": {2.5: np.nan}}).dtms.transitions(**DATED)["age_end"].tolist() == [
        1,
        3.5,
    ]


@warns("a missing id or age")
def test_rows_without_a_state_or_an_id():
    df = with_dates(panel("0:1 1:1 2:3", "0:1 1:1 2:3", "0:1 2:3"), 1.5, None, 0.5)
    df.loc[1, "state"], df.loc[7, "id"] = None, np.nan
    assert df.dtms.transitions(**DATED)["age_end"].tolist() == [1.5, 1, 2, 0.5]
    assert ends(df) == ["3", "3", "3"]


def loglik(df, **options):
    return df.dtms.fit("age", **DATED | options).loglik


def test_exact_rows_need_no_date(found, half):
    df = half.assign(age=found["died"].where(half["state"] == "dead", half["age"]))
    without_dated_rows = df[(df["state"] != "dead") | df["died"].isna()]
    for some in (df, without_dated_rows, df.assign(died=np.nan)):
        assert loglik(some, deaths="exact") == pytest.approx(loglik(found))
        with warns("rows seem to have the age at death.*deaths='exact'"):
            some.dtms.audit(**DATED)


def test_rows_at_waves_are_confirmed_and_the_dates_stay_exact(half):
    df = half.assign(age=half["died"].where(half["state"] == "dead").fillna(half["age"]))
    with warns("rows seem to have the age at death.*deaths='wave'"):
        assert loglik(df) == pytest.approx(loglik(half))
    assert loglik(df, deaths="wave") == pytest.approx(loglik(half))


def test_dates_that_are_waves_themselves_are_read_so(found):
    at_waves = found["age"].where((found["state"] == "dead") & (found["id"] % 2 == 0))
    expected = loglik(found, death_age=None, deaths="wave")
    assert loglik(found.assign(died=at_waves), deaths="wave") == pytest.approx(expected)


def test_undated_deaths_with_a_label_of_their_own(half):
    def labelled(dated, undated):
        label = np.where(half["died"].isna(), undated, dated)
        return half.assign(state=half["state"].mask(half["state"] == "dead", label))

    def undated(df, **options):
        audit = df.dtms.audit(**DATED, **options).set_index("item")["count"]
        return audit.get("deaths used that have no date", 0)

    count = ((half["state"] == "dead") & half["died"].isna()).sum()
    for labels in (["dead", "dead, no date"], ["dead", "presumed dead"]):
        assert undated(labelled(*labels), absorbing=labels) == count
    assert undated(labelled("dead", "emigrated"), absorbing=["dead", "emigrated"]) == 0
    for labels in (["3", "4"], ["cancer", "other"]):
        df = labelled(*labels)
        with warns(f"rows in '{labels[1]}' .* taken as exact.*deaths='wave'"):
            assert undated(df, absorbing=labels) == 0
        assert undated(df, absorbing=labels, deaths="exact") == 0
        assert undated(df, absorbing=labels, deaths="wave") == count


@warns("cannot be told")
def test_one_emigrants_death_does_not_make_all_deaths_emigrations():
    df = with_dates(panel(*["0:a 1:emigrated"] * 3, "0:a 1:a", "0:a"), None, None, None, 1.5, 0.5)
    assert ends(df, absorbing="emigrated") == ["emigrated"] * 3 + ["dead"] * 2
    with pytest.raises(tidydtms.DtmsError, match="'emigrated' is followed by 'dead' .id 1;"):
        ends(df.assign(died=df["died"].mask(df["id"] == 1, 1.5)), absorbing="emigrated")


def test_deaths_after_a_register_that_closes_at_the_last_visit(found):
    df = found[found["state"] != "dead"]
    last = df.groupby("id")["age"].transform("max")
    df = df.assign(closes=last.mask(df["died"].notna(), last + 2))
    with warns("deaths come after the subject's 'closes'.*placeholder"):
        loglik(df.assign(died=df["died"].fillna(last + 1)), alive_until="closes")
    assert loglik(df.assign(closes=last), alive_until="closes") == pytest.approx(loglik(found))


def test_one_age_at_death_for_all_survivors(found):
    df = found[found["state"] != "dead"]
    df = df.assign(died=df["died"].fillna(120))
    with warns(r"die at the same age, 120\..*missing={'died': \[120\]}"):
        on_dask(df, 3).dtms.fit("age", **DATED)
    assert loglik(df, missing={"died": [120]}) == pytest.approx(loglik(found))
    df.dtms.audit(missing={"died": []}, **DATED)


def test_death_rows_with_neither_an_age_nor_a_date(half):
    closes = half.groupby("id")["age"].transform("max")
    df = half.assign(closes=closes.mask(half["id"].isin(half["id"][half["state"] == "dead"]), 110))
    with warns("mortality is understated.*age of the wave at which the death was found"):
        df.assign(age=df["age"].mask(df["state"] == "dead")).dtms.audit(
            **DATED | {"alive_until": "closes"}
        )


def test_completed_years_beside_dates_of_birth_and_death(found):
    df = found[found["state"] != "dead"].assign(age=lambda df: np.floor(df["age"]))
    born = pd.Timestamp("1900-03-09")
    dated = df.assign(born=born, died=born + pd.to_timedelta(df["died"] * 365.25, "D"))
    with warns("Pass ages='completed'"):
        loglik(dated, birth="born")
    expected = loglik(df, ages="completed")
    assert loglik(dated, birth="born", ages="completed") == pytest.approx(expected, rel=1e-3)
    dated["age"] = born + pd.to_timedelta(df["age"] * 365.25, "D")
    loglik(dated, birth="born")
    with pytest.raises(tidydtms.DtmsError, match="Ages from `birth` are exact"):
        loglik(dated, birth="born", ages="completed")


def test_rows_at_a_nominal_wave_do_not_look_exact(half):
    visit = half["state"] != "dead"
    jitter = np.random.default_rng(0).uniform(-0.05, 0, len(half))
    moved = pd.Series(jitter * visit, half.index).groupby(half["id"]).cumsum()
    df = half.assign(
        age=half["age"] + moved, died=half["died"] + moved.groupby(half["id"]).transform("last")
    )
    for some in (df, df[visit | df["died"].isna()]):
        some.dtms.audit(**DATED)
