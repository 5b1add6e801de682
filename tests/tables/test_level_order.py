"""The order of a categorical covariate's levels, which here is not alphabetical."""

import pandas as pd
import pyarrow as pa
import pytest

import tidydtms
from tests.helpers import on_dask, totals, warns

LEVELS = ["low", "medium", "high"]
PAIRS = ["medium - low", "high - medium"]


@pytest.fixture(scope="module")
def data():
    df = tidydtms.datasets.cognition(n=2500)
    return df.assign(educ=df["educ"].cat.rename_categories(LEVELS))


@pytest.fixture(scope="module")
def fitted(data):
    return data.dtms.fit("age + sex + educ")


def drawn(table):
    """The labels of a figure's legend."""
    plt = pytest.importorskip("matplotlib.pyplot")
    figure = table.dtms.plot()
    plt.close(figure)
    return [text.get_text().removeprefix("educ=") for text in figure.legends[0].get_texts()]


def test_after_sorting_filtering_and_saving(data, fitted, tmp_path):
    life = totals(fitted.rewards(by=["sex", "educ"]))
    for table in (life, data.dtms.prevalence(by=["sex", "educ"], age_ranges=[50, 110])):
        some = table.query("not (sex == 'female' and educ == 'low')").sort_values("educ")
        tidydtms.save(some, tmp_path / "table.parquet")
        for one in (some, tidydtms.load(tmp_path / "table.parquet")):
            assert drawn(one)[-3:] == LEVELS


def test_a_missing_group_does_not_turn_contrasts_round(data):
    model = data.query("not (sex == 'female' and educ == 'low')").dtms.fit(
        "age", by=["sex", "educ"]
    )
    life = totals(model.rewards(initial={"none": 1}))
    assert drawn(life)[-3:] == LEVELS
    gaps = life.query("sex == 'male'").dtms.contrast("educ", pairs="sequential")
    assert list(gaps["educ"].unique()) == PAIRS


def test_joined_tables(fitted):
    parts = [totals(fitted.rewards(by="educ")).query("educ == @level") for level in sorted(LEVELS)]
    gaps = tidydtms.concat(parts).dtms.contrast("educ", pairs="sequential")
    assert set(gaps["educ"]) == set(PAIRS)


def test_sorted_residuals(fitted):
    table = fitted.goodness(by="educ").sort_values("residual")
    assert drawn(table) == LEVELS


def test_a_simulated_panel(fitted):
    lives = fitted.simulate(50, by="educ", rng=0)
    assert list(lives.dtms.prevalence(by="educ", age_ranges=[0, 200])["educ"].unique()) == LEVELS


def test_an_arrow_dictionary(data):
    column = pd.arrays.ArrowExtensionArray(pa.array(data["educ"].cat.as_ordered()))
    assert list(data.assign(educ=column).dtms.prevalence(by="educ")["educ"].unique()) == LEVELS


def test_waves_that_each_lack_a_level():
    wide = pd.DataFrame({"id": [1, 2]})
    for wave, levels in enumerate([["low", "high"], ["medium", "high"], ["low", "medium"]]):
        wide[f"educ{wave}"] = pd.Categorical(levels, categories=levels)
    assert list(tidydtms.from_wide(wide, {"educ": "educ{wave}"})["educ"].cat.categories) == LEVELS


def test_on_dask(data):
    model = on_dask(data).dtms.fit("age + educ")
    assert list(model.rewards(by="educ")["educ"].unique()) == LEVELS


@warns("no .ax.")
def test_a_supplied_table_keeps_the_order_of_its_categories():
    order = ["low", "medium", "high"]
    table = pd.DataFrame({"educ": pd.Categorical(sorted(order), order), "age": 0, "mx": [1, 4, 2]})
    table = pd.concat([table, table.assign(age=1)])
    life = tidydtms.from_life_table(table, by="educ").rewards().drop_duplicates("educ")
    assert life["educ"].tolist() == order
    assert life["estimate"].is_monotonic_increasing
