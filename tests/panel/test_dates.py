"""Dates in any spelling give the ages that plain arithmetic gives."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.helpers import assert_same, on_dask, warns

BACKENDS = pytest.mark.parametrize("backend", [lambda df: df, on_dask], ids=["pandas", "dask"])
RULES = {"birth": "born", "step": 1, "gaps": "bridge", "deaths": "exact", "ages": "exact"}
RULES |= {"alive_until": "age"}
REGISTER = {**RULES, "death_age": "died"}
YEAR = pd.Timedelta(days=365.25)


@pytest.fixture(scope="module")
def dated():
    """A panel with ragged dates, whose deaths are rows."""
    df = tidydtms.datasets.cognition(n=300, rng=2)
    born = pd.Timestamp("1915-01-01") + pd.to_timedelta(df["id"] * 37 % 7000, "D")
    days = (df["age"] * 365.25).round() + np.random.default_rng(0).integers(0, 80, len(df))
    return df.assign(born=born, age=born + pd.to_timedelta(days, "D"))


@pytest.fixture(scope="module")
def register(dated):
    """The same panel, with its deaths in a column."""
    dead = dated["state"] == "dead"
    return dated[~dead].assign(died=dated["id"].map(dated[dead].set_index("id")["age"]))


def spelt(df, pattern):
    return df.assign(**{n: df[n].dt.strftime(pattern) for n in ("born", "age", "died") if n in df})


def ages(df, **options):
    return df.dtms.transitions(**{**RULES, **options})[["age", "age_end"]].to_numpy()


def plain_ages(df):
    return ages(df.assign(age=(df["age"] - df["born"]) / YEAR), birth=None)


def life(df, **options):
    return df.dtms.fit("age", **options).rewards(exit_age=100)


def advice(message, option):
    return ast.literal_eval(re.search(option + r"=(\{.*?\})", str(message))[1])


def one(born, dates, states="well ill well", **more):
    return pd.DataFrame({"id": 1, "born": born, "age": dates, "state": states.split(), **more})


@pytest.mark.parametrize(
    "pattern",
    [
        *["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%b %d, %Y", "%Y%m%d"],
        *["%d%m%Y", "%Y/%m/%d", "%A, %d %B %Y", "%m/%d/%Y %I:%M %p", "%d%b%Y:%H:%M:%S"],
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_spellings(dated, pattern):
    np.testing.assert_allclose(ages(spelt(dated, pattern)), plain_ages(dated), atol=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d.dt.date,
        lambda d: d.dt.to_period("D"),
        lambda d: d.dt.tz_localize("Asia/Dubai", nonexistent="shift_forward"),
        lambda d: d.astype("category"),
        lambda d: d.dt.strftime("%d%m%Y").astype(float),
    ],
)
def test_types(dated, form):
    found = ages(dated.assign(born=form(dated["born"])))
    np.testing.assert_allclose(found, plain_ages(dated), atol=1e-7)


@pytest.mark.parametrize(
    ("born", "middle"),
    [(b, "1930-07-02 12:00") for b in (1930, 1930.0, "1930", pd.Period("1930"))]
    + [(b, "1930-03-16 12:00") for b in ("3/1930", "1930-03", "Mar 1930", 193003)]
    + [(pd.Period("1930-03"), "1930-03-16 12:00")],
)
def test_a_year_or_month_is_its_middle(born, middle):
    visits = pd.to_datetime(["2000-01-20", "2001-02-11", "2002-01-05"])
    found = ages(one(born, visits), absorbing=[], step=0.01)[:, 0]
    np.testing.assert_allclose(found, (visits[:2] - pd.Timestamp(middle)) / YEAR)


def test_day_and_month_are_judged_over_columns_of_one_spelling():
    visits = ["01/02/2000", "05/03/2001", "01/02/2002"]
    with pytest.raises(tidydtms.DtmsError, match="date_format='%d/%m/%Y' or date_format='%m/%d/%Y"):
        ages(one("13.04.1930", visits))
    right = ages(one("1930-04-13", ["2000-02-01", "2001-03-05", "2002-02-01"]), absorbing=[])
    for born, pattern in [
        ("13/04/1930", None),
        ("1930-04-13", "%d/%m/%Y"),
        ("04/13/1930", {"AGE": "%d/%m/%Y"}),
    ]:
        assert (ages(one(born, visits), absorbing=[], date_format=pattern) == right).all()


def test_two_digit_years_keep_centenarians(dated):
    right = plain_ages(dated)
    assert right.max() > 100
    with warns("two digits.*from 50 to 10.*date_format"):
        np.testing.assert_allclose(ages(spelt(dated, "%d-%b-%y")), right)
    np.testing.assert_allclose(ages(spelt(dated, "%y%m%d"), date_format="%y%m%d"), right)


def test_converted_years(dated):
    years = dated["born"].dt.year
    with pytest.raises(tidydtms.DtmsError, match="within a second of 1970"):
        ages(dated.assign(born=years.astype("int64").astype("M8[ns]")))
    converted = dated.assign(born=pd.to_datetime(years.astype(str), format="%Y"))
    with warns("fall on 1 January") as caught:
        ages(converted)
    found = ages(converted, date_format=advice(caught[0].message, "date_format"))
    assert (found == ages(dated.assign(born=years))).all()
    assert (ages(converted, date_format={"born": "%Y-%m-%d"}) > found + 0.49).all()


def test_visits_in_one_year_are_spread_over_it():
    df = one(1930, [2000, 2001, 2001])
    with warns("2 visits share theirs.*id 1"):
        found = ages(df, step=0.25, absorbing=[])
    np.testing.assert_allclose(found, [[70, 70.75], [70.75, 71.25]], atol=0.003)
    with pytest.raises(tidydtms.DtmsError, match="On Dask the rows have no order"):
        on_dask(df).dtms.fit(birth="born", absorbing=[])


@pytest.mark.parametrize("months", [1, 12, 24])
@pytest.mark.parametrize("entry", [0, 1], ids=["since birth", "since entry"])
def test_anniversaries_are_on_the_lattice(dated, months, entry):
    df = dated[dated["id"] < 60]
    wave, dead = df.groupby("id").cumcount(), (df["state"] == "dead").to_numpy()
    start = df["born"] + entry * pd.to_timedelta(df["id"] * 5, "D")
    visits = [s + pd.DateOffset(months=600 + months * k) for s, k in zip(start, wave, strict=True)]
    df = df.assign(
        age=pd.DatetimeIndex(visits) - pd.to_timedelta(dead * (df["id"] % 25).to_numpy(), "D")
    )
    found = df.dtms.transitions(**{**RULES, "step": None})
    living = found["destination"] != "dead"
    np.testing.assert_allclose((found["age_end"] - found["age"])[living], months / 12, atol=1e-9)
    np.testing.assert_allclose(found["age_end"][~living], ((df["age"] - df["born"]) / YEAR)[dead])
    assert entry or found["age"].min() == 50


@pytest.mark.parametrize(
    ("visit", "death"),
    [
        ("2001-10-05 14:00", "2001-10-05"),
        ("2001-10-25", "2001-10"),
        ("2001-10-05", "2001"),
        ("2001", "2001-02-03"),
    ],
)
def test_a_death_never_comes_before_the_visit(visit, death):
    rows = one("1930-01-20", ["2000-02-03", visit, death], "well well dead")
    column = rows[:2].assign(died=death)
    for found in (ages(rows, step=0.01), ages(column, step=0.01, death_age="died")):
        assert 70.95 < found[1, 0] <= found[1, 1] < 71.95


def test_ready_made_transitions(dated):
    df = dated.assign(age_end=dated["age"].shift(-1), destination=dated["state"].shift(-1))
    df = df[df["id"] == df["id"].shift(-1)].rename(columns={"state": "origin"})
    df = df.assign(age_end=df["age_end"].dt.strftime("%d/%m/%Y"))
    np.testing.assert_allclose(ages(df.drop(columns="id")), plain_ages(dated))


@pytest.mark.parametrize("code", ["2099-12-31", "31/12/2099", pd.Timestamp("2099-12-31"), 20991231])
@pytest.mark.parametrize("pattern", [None, "%Y-%m-%d", "%m/%d/%Y"])
def test_codes_match_in_any_spelling(register, code, pattern):
    coded = register.fillna({"died": pd.Timestamp("2099-12-31")})
    coded = spelt(coded, pattern) if pattern else coded
    found = ages(coded, **REGISTER, missing=[code, "9999-99-99"])
    assert (found == ages(register, **REGISTER)).all()


def test_a_code_that_is_no_date_is_named(register):
    coded = spelt(register, "%Y-%m-%d").fillna({"died": "9999-99-99"})
    with pytest.raises(tidydtms.DtmsError, match="cannot be read") as caught:
        ages(coded, **REGISTER)
    found = ages(coded, **REGISTER, missing=advice(caught.value, "missing"))
    assert (found == ages(register, **REGISTER)).all()


@BACKENDS
@pytest.mark.parametrize("code", ["2099-12-31", "1900-01-01", "9999-12-31"])
def test_a_placeholder_is_named_before_any_error(register, backend, code):
    coded = spelt(register, "%Y-%m-%d").fillna({"died": code})
    with warns(f"'{code}' in column 'died'.*id ") as caught, pytest.raises(tidydtms.DtmsError):
        backend(coded).dtms.fit(**{**REGISTER, "step": 0.02})
    [warning] = caught
    found = life(backend(coded), **REGISTER, missing=advice(warning.message, "missing"))
    assert_same(found, life(register, **REGISTER), rtol=1e-6)


@pytest.mark.parametrize(
    ("born", "subjects"), [("1800-01-01", 1), ("2030-04-22", 1), ("1905-01-01", 6)]
)
def test_a_wrong_birth_is_blamed(dated, born, subjects):
    wrong = dated["id"] <= subjects
    df = dated.assign(born=dated["born"].mask(wrong, pd.Timestamp(born)))
    with warns(f"'{born}' in column 'born'.*id 1") as caught:
        ages(df, missing={"state": ["refused"]})
    missing = advice(caught[0].message, "missing")
    assert missing == {"state": ["refused"], "born": [born]}
    with warns("missing id or age"):
        np.testing.assert_allclose(ages(df, missing=missing), plain_ages(dated[~wrong]))
    ages(df, missing={"born": []})


def test_a_closing_date_is_no_placeholder(register):
    df = register[register["age"] < "1990"]
    df = df.assign(died=df["died"].where(df["died"] < "2000"), closed=pd.Timestamp("2000-01-01"))
    ages(df, death_age="died", alive_until="closed")


@pytest.mark.parametrize("options", [{"date_format": "dd/mm/yyyy"}, {"date_format": {"sex": "%Y"}}])
def test_a_bad_format_is_named(dated, options):
    with pytest.raises(tidydtms.DtmsError, match="date_format"):
        ages(dated, **options)


def test_a_death_without_a_birth_is_not_lost_silently(register):
    df = register.assign(age=(register["age"] - register["born"]) / YEAR)
    subject = df["id"][df["died"].notna()].iloc[0]
    with warns(f"1 date of death.*gives no age.*id {subject}"):
        ages(df.assign(born=df["born"].mask(df["id"] == subject)), **REGISTER)


def test_dates_as_text_without_birth_name_it(dated):
    with pytest.raises(tidydtms.DtmsError, match="dates of birth in `birth`"):
        spelt(dated, "%d/%m/%Y").dtms.audit()


@BACKENDS
@pytest.mark.parametrize("pattern", ["%Y", "%m/%Y"])
def test_rough_births_do_not_lower_the_base_age(df, backend, pattern):
    born = pd.Timestamp("1915-01-01") + pd.to_timedelta(df["id"] * 37 % 7000, "D")
    rough = df.assign(born=born.dt.strftime(pattern), age=(born + df["age"] * YEAR).dt.round("D"))
    found, expected = life(backend(rough), **RULES), life(df)
    assert set(found["age_range"]) == {"50-100"}
    assert found["estimate"].iloc[-1] == pytest.approx(expected["estimate"].iloc[-1], abs=0.2)


@pytest.mark.parametrize("spelling", ["01/01/%Y", "1.1.%Y", "%d/%m/%Y", "%m/%d/%Y"])
def test_the_year_is_taken_from_text_in_any_order(dated, spelling):
    text = dated.assign(born=dated["born"].dt.strftime(spelling))
    found = ages(text, date_format={"born": "%Y"})
    assert (found == ages(dated.assign(born=dated["born"].dt.year))).all()
    if "%d" not in spelling:
        assert (ages(text, date_format={"born": "%Y-%m-%d"}) > found + 0.49).all()


@pytest.mark.parametrize("patterns", [("%Y", "%Y"), ("%Y", "%m/%Y"), ("%m/%Y", "%Y")])
def test_rough_visits_do_not_raise_the_base_age(df, patterns):
    df = df[((df["age"] + df["id"]) % 2 == 0) | (df["state"] == "dead")]  # odd ages for some
    born = pd.Timestamp("1915-01-03") + pd.to_timedelta(
        df["id"] % 19 * 365.25 + df["id"] % 360, "D"
    )
    visit = born + df["age"] * YEAR
    rough = df.assign(born=born.dt.strftime(patterns[0]), age=visit.dt.strftime(patterns[1]))
    assert set(life(rough, **{**RULES, "step": 2})["age_range"]) == {"50-100"}


@BACKENDS
@pytest.mark.parametrize("keep", ["first", "last"])
def test_a_birth_on_one_row_holds_for_the_subject(register, backend, keep):
    sparse = register.assign(born=register["born"].mask(register["id"].duplicated(keep=keep)))
    before = sparse.copy()
    assert_same(life(backend(sparse), **REGISTER), life(register, **REGISTER), rtol=1e-6)
    pd.testing.assert_frame_equal(sparse, before)


def test_births_that_disagree_are_not_lent():
    df = one(["1930-01-01", None, "1930-02-02"], ["2000-03-04", "2001-05-06", "2002-07-08"])
    with warns("missing id or age"):
        assert len(ages(df, absorbing=[], step=0.01)) == 1


@BACKENDS
@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%Y-%m-15"])
def test_a_near_placeholder_is_found_by_its_heap(register, backend, pattern):
    register = register.assign(died=register["died"].dt.strftime(pattern))
    register = register[~(register["age"] > pd.to_datetime(register["died"]))]
    code = f"{register['died'].dropna().max()[:4]}-12-31"
    code = max(code, f"{register['age'].max().year}-12-31")
    coded = backend(register.fillna({"died": code}))
    with warns(f"'{code}' in column 'died'.*means alive.*need a death row") as caught:
        coded.dtms.fit(**REGISTER)
    found = life(coded, **REGISTER, missing=advice(caught[0].message, "missing"))
    assert_same(found, life(register, **REGISTER), rtol=1e-6)


@pytest.mark.parametrize(
    "days",
    [
        [f"{year}-{month:02}-15" for year in (2001, 2002) for month in range(1, 13)],
        [f"{year}-07-01" for year in range(2001, 2014)],
        ["2001-03-09", "2002-04-20", "2003-02-11", "2004-05-30", "2006-03-03"],
    ],
    ids=["months", "years", "waves"],
)
def test_deaths_that_are_rough_by_design_make_no_heap(days):
    died = pd.to_datetime([*days, *[days[-1]] * 50])
    born = pd.Timestamp("1930-01-01") + pd.to_timedelta(np.arange(len(died)) * 17, "D")
    df = pd.DataFrame({"born": born, "age": "2000-02-03", "state": "well", "died": died})
    found = ages(df.assign(id=df.index), **REGISTER)
    np.testing.assert_allclose(found[:, 1], (died - born) / YEAR)


def test_a_year_of_death_gives_way_to_an_earlier_death_row_in_it(dated, register):
    rough = dated.assign(died=dated["id"].map(register.groupby("id")["died"].first().dt.year))
    earlier = (ages(dated) - ages(rough, death_age="died"))[:, 1]
    # A row after the middle of the year may only be the wave at which the death was found.
    assert earlier.min() == 0 and earlier.max() <= 0.5
