import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import tidydtms
from tests import lives
from tests.helpers import KEYS, NUMBERS, assert_same, totals, warns
from tidydtms._core.errors import check_memory


@pytest.fixture
def life(model):
    return model.rewards(by=["sex", "educ"], initial_ages=(50, 55))


def test_layout_and_exports(life, tmp_path):
    assert list(life.columns) == [*KEYS, *NUMBERS, "age_start", "age_end", "sex", "educ"]
    assert life["group"][0] == "sex=female, educ=low"
    assert life["outcome_state"][:4].tolist() == ["none", "mild", "severe", "total"]
    np.testing.assert_allclose(life["conf_high"] - life["estimate"], 1.959964 * life["std_error"])
    for table in (life, life.dtms.contrast("sex")):
        table.to_parquet(tmp_path / "a.parquet")
        table.to_stata(tmp_path / "a.dta", write_index=False)
        copies = [pd.read_parquet(tmp_path / "a.parquet"), pd.read_stata(tmp_path / "a.dta")]
        for copy in [
            *copies,
            pd.read_csv(io.StringIO(table.to_csv(index=False))),
            pa.table(table).to_pandas(),
        ]:
            pd.testing.assert_frame_equal(copy, table, check_dtype=False)


def test_contrasts_use_the_joint_covariance(life):
    rows = totals(life).query("outcome_state == 'mild' and educ == 'low'")
    (a, b), cov = rows["estimate"], rows.dtms.cov().to_numpy()
    for how, estimate, slope in [
        ("difference", a - b, [1, -1]),
        ("ratio", a / b, [1 / b, -a / b**2]),
    ]:
        [row] = rows.iloc[::-1].dtms.contrast("sex", "female", "male", how=how).itertuples()
        error = np.sqrt(slope @ cov @ slope)
        z = (estimate - (how == "ratio")) / error
        assert (row.estimate, row.std_error, row.p_value) == pytest.approx(
            (estimate, error, 2 * stats.norm.sf(abs(z)))
        )
    assert (row.group, row.sex) == ("sex=female / male, educ=low", "female / male")


def test_pairs_and_adjustment(life):
    rows = life.sort_values("estimate")
    expected = {
        "all": ["medium - low", "high - low", "high - medium"],
        "sequential": ["medium - low", "high - medium"],
        "reference": ["medium - low", "high - low"],
    }
    for pairs, labels in expected.items():
        assert rows.dtms.contrast("educ", pairs=pairs)["educ"].unique().tolist() == labels
    assert not rows.dtms.contrast("outcome_state")["outcome_state"].str.contains("total").any()
    plain, adjusted = (rows.dtms.contrast("sex", adjust=a)["p_value"] for a in (None, "bonferroni"))
    np.testing.assert_allclose(adjusted, (plain * len(plain)).clip(upper=1))
    with warns("InferenceWarning: 1 row has no partner"):
        assert len(life[1:].dtms.contrast("sex")) == len(plain) - 1


def test_other_tables_can_be_contrasted(model):
    assert len(model.probabilities(by="sex").dtms.contrast("sex")) == 720
    assert model.occupancy().dtms.contrast("age", 70, 60)["age"][0] == "70 - 60"
    assert len(model.coefficients().dtms.contrast("destination", "dead", "mild")) == 9
    assert len(model.rewards(from_age=[60, 70]).dtms.contrast("from_age")) == 16
    fixed = model.rewards("stab", by="sex").query("outcome_state == 'total'").dtms.contrast("sex")
    assert fixed["p_value"].isna().all()


def test_separate_calls_keep_the_covariance_of_their_initial_shares(df):
    model, fresh = df.dtms.fit("age + sex"), df.dtms.fit("age + sex")
    model.rewards(initial_ages=(50, 70))
    calls = [model.rewards(by={"sex": [sex]}) for sex in ("female", "male")]
    np.testing.assert_allclose(
        tidydtms.concat(calls).dtms.cov(), fresh.rewards(by="sex").dtms.cov(), atol=1e-11
    )
    # Everyone's share is nearly a fixed mix of the sexes' shares, so that difference barely varies.
    shares = tidydtms.concat([model.occupancy(by="sex"), model.occupancy()])
    shares = totals(shares).query("age == 50 and outcome_state == 'mild'")
    men = (df.query("age == 50")["sex"] == "male").mean()
    mix = shares.dtms.derive(lambda s: s.to_numpy() @ [1 - men, men, -1])
    assert mix["std_error"][0] < 0.1 * shares["std_error"].min()


def test_concat_of_fits(df):
    a, b = (own.dtms.fit(exit_age=105).rewards() for _, own in df.groupby("sex", observed=True))
    with pytest.raises(tidydtms.DtmsError, match="different fits.*independent=True"):
        tidydtms.concat({"f": a, "m": b})
    with pytest.raises(tidydtms.DtmsError, match="equal keys"):
        tidydtms.concat([a, a])
    difference = tidydtms.concat({"f": a, "m": b}, name="who", independent=True).dtms.contrast(
        "who"
    )
    np.testing.assert_allclose(difference["std_error"], np.hypot(a["std_error"], b["std_error"]))


def test_derive(model):
    table = model.rewards(["lexp", "epis"])
    derived = table.dtms.derive(lambda s: s.xs("lexp") / s.xs("epis"))
    assert_same(derived, model.rewards("mdur"), rtol=1e-7)
    assert derived[KEYS[1:]].equals(model.rewards("mdur")[KEYS[1:]])
    logged = table[:1].dtms.derive(lambda s: pd.Series({"log": np.log(s.abs().iloc[0])}))
    assert logged["reward"][0] == "log"
    assert logged["std_error"][0] == pytest.approx(table["std_error"][0] / table["estimate"][0])
    assert lives.chain("stop").rewards().dtms.derive(lambda s: s.sum())["std_error"].isna().all()


def test_wald_uses_the_rank(model):
    table = totals(model.rewards(by="sex")).dtms.contrast("sex")
    parts = table[:3]
    expected = parts["estimate"] @ np.linalg.solve(parts.dtms.cov(), parts["estimate"])
    assert table.dtms.wald().iloc[0].tolist() == pytest.approx(
        [expected, 3, stats.chi2.sf(expected, 3), np.inf]
    )
    with pytest.raises(tidydtms.DtmsError, match="no known covariance"):
        lives.chain("stop").rewards().dtms.wald()


def test_the_link_survives_selection_and_pickling(life, model):
    moved = pickle.loads(
        pickle.dumps(life.sample(frac=0.5, random_state=1).assign(note="x").copy())
    )
    np.testing.assert_allclose(moved.dtms.cov(), life.dtms.cov().loc[moved.index, moved.index])
    assert pickle.loads(pickle.dumps(model)).rewards().equals(model.rewards())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: t.assign(estimate=t["estimate"] * 100),
        lambda t: t.round(2),
        lambda t: pd.concat([t, t.dtms.contrast("sex")]),
        lambda t: pd.concat([t, t]),
        lambda t: pd.read_csv(io.StringIO(t.to_csv())),
        lambda t: t.assign(sex=t["sex"].map({"female": "male", "male": "female"})),
        lambda t: t.drop(columns="group"),
    ],
)
def test_a_lost_link_is_an_error(life, spoil):
    with pytest.raises(tidydtms.DtmsError, match="lost its link"):
        spoil(life).dtms.cov()


def test_concat_and_derive_keep_model_order(model):
    table = totals(model.rewards(age_ranges=[50, 60, 70, 110])).query("outcome_state == 'mild'")
    mixed = table.iloc[[2, 0, 1]]
    for other in (
        tidydtms.concat([mixed]),
        tidydtms.concat([mixed[:1], mixed[1:]]),
        mixed.dtms.derive(lambda s: s),
        mixed.dtms.derive(lambda s: s.groupby("age_range", sort=False).sum()),
    ):
        labels = other.dtms.contrast("age_range", pairs="sequential")["age_range"]
        assert labels.tolist() == ["60-70 - 50-60", "70-110 - 60-70"]


def test_rows_are_paired_across_from_age(model):
    table = totals(model.rewards(from_age=[60, 70], age_ranges=[70, 90, 110]))
    contrast = table.query("outcome_state == 'mild'").dtms.contrast("from_age")
    assert contrast["age_range"].tolist() == ["70-90", "90-110"]


@pytest.mark.parametrize("levels", [["none", "partial", "total"], ["c", "b - c", "a - b", "a"]])
def test_any_label_can_be_contrasted(df, levels):
    df["g"] = pd.Categorical.from_codes(df["id"] % len(levels), levels)
    contrast = df.dtms.fit("age + g").rewards(by="g").dtms.contrast("g")
    assert contrast["g"].nunique() == len(levels) * (len(levels) - 1) / 2
    assert contrast["g"][0] in ("partial - none", "(b - c) - c")
    np.testing.assert_allclose(np.diag(contrast.dtms.cov()), contrast["std_error"] ** 2)


def test_a_pool_may_bear_the_name_of_a_member(model):
    def results(name):
        pool = {"pool": {name: ["mild", "severe"]}}
        apart = tidydtms.time_value({"mild": 0.7, "severe": 0.4}, name="apart")
        values = model.rewards([tidydtms.time_value({name: 1}), apart], **pool)
        return pd.concat([values, model.rewards("lrsk", avoid=name, **pool)])

    assert_same(results("mild"), results("ill"))


def test_cells_for_a_paper(model):
    table = model.rewards(["lexp", "lrsk"])
    estimate, error, low, high = table.iloc[0][["estimate", "std_error", "conf_low", "conf_high"]]
    cells = table.dtms.wide(show="interval")
    assert cells.iloc[0, 0] == f"{estimate:.2f} ({low:.2f}, {high:.2f})"
    assert table.dtms.wide("std_error", 1).iloc[0, 0] == f"{estimate:.1f} ({error:.1f})"
    assert (cells == "").equals(table.dtms.wide().isna())
    assert table.dtms.derive(lambda s: -1e-9 * s).dtms.wide("std_error").iloc[0, 0] == "0.00 (0.00)"


@pytest.fixture(scope="module")
def replicated(_cognition):
    return _cognition.copy().dtms.fit("age").bootstrap(200, rng=1).occupancy()


@pytest.mark.parametrize(
    "verb",
    [
        lambda t: t.dtms.contrast("outcome_state"),
        lambda t: t.dtms.contrast("age", b=70, how="ratio"),
        lambda t: t.dtms.derive(lambda s: pd.Series(np.tile(s, 3))),
        lambda t: t.dtms.intervals(0.9),
        lambda t: tidydtms.concat(dict.fromkeys("abc", t)),
        lambda t: tidydtms.combine_imputations([t, t, t]),
    ],
)
def test_a_verb_is_refused_only_if_it_does_not_fit_in_memory(replicated, verb, monkeypatch):
    table = replicated.query("initial_state == 'total'")
    tracemalloc.start()
    verb(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    def run_within(budget):
        def check(what, numbers, way_out):
            check_memory(what, 1e18 if 8 * numbers > budget else 0, way_out)

        monkeypatch.setattr("tidydtms._tables.result.check_memory", check)
        verb(table)

    run_within(2 * peak)
    with pytest.raises(tidydtms.DtmsError, match="rows by .* replicates.*fewer replicates"):
        run_within(peak / 3)
