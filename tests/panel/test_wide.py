"""`from_wide`."""

import pandas as pd
import pytest

import tidydtms
from tests.helpers import assert_same

WIDE = pd.DataFrame({"id": [7, 8], "r2a": [1, 2], "r10a": [3, 4], "r10b": ["x", "y"], "c": [5, 6]})


def test_a_wide_table_fits_as_its_panel(df):
    waves = df.assign(wave=df.groupby("id").cumcount()).pivot(index="id", columns="wave")
    wide = pd.DataFrame(
        {f"r{w}{v}": waves[v, w] for v, w in waves.columns if v in ("age", "state")}
    )
    wide = wide.assign(sex=df.groupby("id")["sex"].first()).reset_index()
    long = tidydtms.from_wide(wide, {"age": "r{wave}age", "state": "r{wave}state"})
    assert_same(long.dtms.fit("age + sex").rewards(), df.dtms.fit("age + sex").rewards())


@pytest.mark.parametrize("b", ["R{wave}B", [None, "r10b"]])
def test_waves_are_numbers_and_may_lack_a_variable(b):
    long = tidydtms.from_wide(WIDE, {"a": "r{wave}a", "b": b}).fillna("-")
    expected = [[7, 2, 1, "-", 5], [7, 10, 3, "x", 5], [8, 2, 2, "-", 6], [8, 10, 4, "y", 6]]
    assert long.to_numpy().tolist() == expected


def test_bad_tables_and_templates_are_named():
    for wide, columns, cause in [
        (WIDE, {"a": "s{wave}a"}, "No column matches"),
        (WIDE, {"a": "r{wave}a", "b": ["r10b"]}, "1 column for 2 waves"),
        (WIDE, ["r2a"], "maps new names"),
        (WIDE.assign(id=7), {"a": "r{wave}a"}, "7 has more"),
    ]:
        with pytest.raises(tidydtms.DtmsError, match=cause):
            tidydtms.from_wide(wide, columns)


def test_waves_that_cannot_be_matched_are_refused():
    wide = pd.DataFrame({"id": [1], "a98": 70, "a00": 72, "s98": pd.Categorical(["ill"]), "s00": 2})
    with pytest.raises(tidydtms.DtmsError, match="labels=False"):
        tidydtms.from_wide(wide, {"state": "s{wave}"})
    with pytest.raises(tidydtms.DtmsError, match="two centuries"):
        tidydtms.from_wide(wide, {"age": "a{wave}", "state": ["s98", "s00"]})
