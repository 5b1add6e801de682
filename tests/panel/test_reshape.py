"""Pairing the rows, the audit, and the settings that are inferred."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.helpers import assert_same, panel, warns


def moves(df, **options):
    table = df.dtms.transitions(**options)
    return [f"{r.age:g}{r.origin}>{r.age_end:g}{r.destination}" for r in table.itertuples()]


def inferred(df, setting, **options):
    items = df.dtms.audit(**options)["item"]
    return items[items.str.startswith(setting)].item().split(": ")[1].split(" (")[0]


def test_transitions_keep_other_columns_as_at_the_start():
    df = pd.DataFrame(
        {"ID": [2, 1, 2, 1], "Age": [6, 5, 5, 6], "STATE": [2.0, 1, 1, 1], "x": [*"abcd"]}
    )
    expected = {
        "id": [1, 2],
        "age": 5,
        "age_end": 6,
        "origin": "1",
        "destination": ["1", "2"],
        "x": ["b", "c"],
    }
    for frame in (df, df.set_index(["ID", "Age"])):
        pd.testing.assert_frame_equal(frame.dtms.transitions(absorbing=2), pd.DataFrame(expected))


@warns("3 of 7 pairs and 1 of 3 deaths are left out", "misstates", "no closing rows")
def test_drop_keeps_half_open_windows():
    df = panel("0:a 0.4:a 0.9:b 2.4:a 3.8:a", "0:a 0:dead 1:dead", "0:b 1.5:dead", "0:b 1.4:dead")
    assert moves(df, step=1, gaps="drop") == ["0.4a>0.9b", "2.4a>3.8a", "0a>0dead", "0b>1.4dead"]


def test_bridge_skips_close_observations_and_passes_over_unknown():
    df = panel("0:a 0.2:b 0.4:b 0.6:b 0.7:a 3:b", "0:? 1:a 2:? 3:b 4:? 6:?", "0:b 0.1:a 0.2:dead")
    expected = ["0a>0.6b", "0.6b>3b", "1a>3b", "3b>6?", "0b>0.2dead"]
    with warns("4 of 9 pairs and 0 of 1 death are left out"):
        assert moves(df, step=1, gaps="bridge", unknown="?") == expected
    df = panel("0:a 1:b 2:? 3:a 4:?")
    with warns("1 of 3 pairs and 0 of 0 deaths are left out"):
        assert moves(df, step=1, gaps="drop", unknown="?", absorbing=[]) == ["0a>1b"]


@warns("1 of 3 pairs and 0 of 1 death are left out")
def test_covariates_come_from_the_row_before_a_skipped_one():
    df = panel("0:a 0.2:b 1:b 2:dead").assign(x=["kept", "skipped", "next", "last"])
    table = df.dtms.transitions(step=1, gaps="bridge", absorbing="dead", deaths="wave")
    assert table[["age", "origin", "x"]].to_numpy().tolist() == [[0, "a", "kept"], [1, "b", "next"]]


def test_counts_weigh_in_the_inferred_step():
    rows = [(0, 2, "a", 970), (0, 2, "dead", 20), (0, 1, "a", 1), (1, 2, "a", 1), (2, 3, "a", 1)]
    df = pd.DataFrame(rows, columns=["age", "age_end", "destination", "n"]).assign(origin="a")
    assert inferred(df, "step", counts="n") == "2"


@warns("1 row has a state but a missing id", "1 row is an exact duplicate", "are left out")
def test_audit_accounts_for_every_row_and_death():
    df = panel(
        "0:a 1:b 1:b 2:dead 3:dead", "0:dead", "0:a 1:? 3:b 9:dead", "0:a 1:a 2:a", "4:b 5:a"
    )
    df.loc[10, "state"], df.loc[11, "age"] = None, np.nan
    count = df.dtms.audit(gaps="drop", unknown="?").set_index("item")["count"]
    for what in ("rows", "pairs", "deaths"):
        own = count[count.index.str.startswith(what)]
        assert own.iloc[0] == own.iloc[1:].sum()
    assert count[["rows supplied", "pairs used", "deaths supplied", "deaths used"]].tolist() == [
        15,
        3,
        3,
        1,
    ]


@pytest.mark.parametrize(
    ("ages", "step"),
    [
        (np.arange(9) * 2, 2),
        (50 + np.arange(40) / 12, 1 / 12),
        ((50 + np.arange(40) / 12).round(2), 1 / 12),
        ((50 + np.arange(40) / 12).astype("float32"), 1 / 12),
        (np.cumsum([1, 0.26, 0.24, 0.23, 0.27]), 0.25),
        (np.cumsum([1, 1.9, 2.1, 2.05, 1.95]), 2),
        (np.cumsum([1, 1.3, 1.4, 1.45, 1.35]), 0.25),
        (np.cumsum([1, 2, 2, 2, 3]), 1),
    ],
)
def test_inferred_step(ages, step):
    df = pd.DataFrame({"id": 1, "age": ages, "state": np.resize(["a", "b"], len(ages))})
    assert inferred(df, "step", absorbing=[], gaps="bridge") == f"{step:g}"


def test_inferred_rules():
    regular = ["0:a 1:b 2:a 3:dead"] * 20
    assert inferred(panel(*regular, "0:a 2:a"), "gap rule") == "drop"
    with warns("gaps are bridged", "deaths='exact' or deaths='wave'"):
        assert inferred(panel(*regular, *["0:a 3:dead"] * 2), "gap rule") == "bridge"
    assert inferred(panel(*regular), "death rule") == "wave"
    early = panel(*regular, *["0:a 0.3:dead"] * 3)
    assert inferred(early, "death rule", alive_until="age") == "exact"
    tied = panel("0:1 1:2 1:9 2:9", "0:2 1:1")
    with warns("Nobody leaves '9'"):
        assert inferred(tied, "absorbing", deaths="wave") == "9"


@warns("50 rows are exact duplicates")
def test_other_forms_of_one_panel_give_one_fit(df):
    expected = df.dtms.fit("age + sex").rewards(by="sex")
    dead = df[df["state"] == "dead"].set_index("id")["age"]
    dated = df[df["state"] != "dead"].assign(died=lambda t: t["id"].map(dead))
    paired = df.dtms.transitions()
    states = ["none", "mild", "severe"]
    forms = [
        (dated, {"death_age": "died", "alive_until": "age", "ages": "exact"}),
        (paired, {"states": states}),
        (
            paired.drop(columns="age_end").rename(columns={"origin": "a"}),
            {"origin": "a", "step": 1, "states": states},
        ),
        (pd.concat([df, df[:50]]), {}),
        (df.assign(id=df["id"].astype(object).mask(df["age"] > 70, df["id"].astype(str))), {}),
    ]
    for frame, options in forms:
        assert_same(frame.dtms.fit("age + sex", **options).rewards(by="sex"), expected)


def test_spells():
    spells = pd.DataFrame(
        [
            (1, 0, 2, "a", "b"),
            (1, 2, 2, "b", "c"),
            (1, 2, 3.5, "c", "dead"),
            (2, 0.5, 2.4, "a", None),
            (3, 0, 1.5, "b", None),
            (3, 3, 4, "a", "c"),
            (4, 0, 1, "a", None),
            (4, 1, None, "dead", None),
        ],
        columns=["id", "start", "end", "state", "to"],
    ).assign(x=range(8))
    expected = panel("0:a 1:a 2:c 3:c 3.5:dead", "0.5:a 1.5:a", "0:b 1:b 3:a 4:c", "0:a 1:dead")
    with warns("spells in 'b' fall between two readings"):
        got = tidydtms.from_spells(spells.iloc[::-1], step=1, destination="to", absorbing="dead")
    assert got.pop("alive_until").tolist() == [3.5] * 5 + [2.4] * 2 + [4] * 4 + [1] * 2
    pd.testing.assert_frame_equal(got, expected.assign(x=[0, 0, 2, 2, 2, 3, 3, 4, 4, 5, 5, 6, 7]))
    for row, message in [
        ((2, 1, 3, "b"), "overlap .id 2"),
        ((4, 2, 3, "b"), "life after absorption"),
    ]:
        wrong = pd.concat([spells.iloc[:, :4], pd.DataFrame([row], columns=spells.columns[:4])])
        with pytest.raises(tidydtms.DtmsError, match=message):
            tidydtms.from_spells(wrong, step=1, absorbing="dead")


def test_deaths_without_an_age_are_counted_in_every_spelling():
    states = ["well", "dead"] * 3 + ["well", "Dead"]
    ages = [70, 71, 70, 71, 70, np.nan, 70, np.nan]
    df = pd.DataFrame({"id": np.repeat(range(4), 2), "age": ages, "state": states})
    with pytest.warns(tidydtms.DataWarning, match="loses 50.0% of deaths"):
        df.dtms.audit()
