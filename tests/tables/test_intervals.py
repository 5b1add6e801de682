"""Limits within what is possible, other scales, and Rubin's rules."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import tidydtms
from tests.helpers import assert_same, totals, warns

Z = stats.norm.ppf([0.05, 0.95])
LIMITS = ["conf_low", "conf_high"]


@pytest.fixture(scope="module")
def thin():
    return tidydtms.datasets.cognition(n=40, rng=3).dtms.fit("age + sex", cov="model", exit_age=100)


@warns("would still be alive at 100", "borrowed from ages")
def test_limits_are_cut_at_what_is_possible(thin):
    table = thin.rewards(["lexp", "epis", "lrsk", "stab", "xcnt", "mafn"], age_ranges=[50, 55, 100])
    plain = table["estimate"].to_numpy()[:, None] + np.outer(
        table["std_error"], [-1.959964, 1.959964]
    )
    start, end = table["age_start"], table["age_end"]
    lowest = table["reward"].map({"xcnt": -np.inf}).fillna(0).mask(table["reward"] == "mafn", start)
    highest = table["reward"].map({"lrsk": 1, "stab": 1, "xcnt": 0, "epis": np.inf}).fillna(end)
    highest = highest.mask(table["reward"] == "lexp", end - start)
    expected = plain.clip(lowest.to_numpy()[:, None], highest.to_numpy()[:, None])
    assert (expected != plain).any(axis=0).all()
    np.testing.assert_allclose(table[LIMITS], expected, atol=1e-5)
    ratio = thin.rewards(by="sex", age_ranges=[50, 55]).dtms.contrast("sex", how="ratio")
    assert ratio["conf_low"].min() == 0
    assert thin.moments().query("measure != 'skewness'")["conf_low"].min() == 0
    mixed = tidydtms.time_value({"none": -0.1, "severe": 3}, name="lexp")
    assert thin.rewards(mixed)["conf_low"].iloc[-1] < 0


@warns("would still be alive at 100", "borrowed from ages")
def test_the_log_scale(thin, tmp_path):
    table = thin.rewards(["lexp", "lrsk"], by="sex").query("outcome_state == 'severe'")
    tidydtms.save(table, tmp_path / "table.parquet")
    table = table.iloc[::-1].assign(note="kept")
    logs = table.dtms.intervals(0.9, scale="log")
    assert logs.drop(columns=LIMITS).equals(table.drop(columns=LIMITS))
    for row in logs.itertuples():
        x, margin = row.estimate, Z * row.std_error
        expected = (
            x * np.exp(margin / x)
            if row.reward == "lexp"
            else expit(logit(x) + margin / x / (1 - x))
        )
        assert [row.conf_low, row.conf_high] == pytest.approx(expected)
    assert_same(tidydtms.load(tmp_path / "table.parquet").dtms.intervals(0.9, "log")[::-1], logs)
    assert_same(logs.dtms.intervals(0.95), table)
    gap = logs.dtms.contrast("sex")
    assert_same(gap.dtms.intervals(scale="log"), gap)
    assert gap["conf_high"][0] == pytest.approx(gap["estimate"][0] + Z[1] * gap["std_error"][0])


def test_ratios_are_tested_against_1(model):
    table = model.rewards(by="sex").query("initial_state == 'total' and outcome_state == 'none'")
    ratio = table.dtms.contrast("sex", how="ratio")
    for rows in (ratio, tidydtms.concat([table, ratio])[-1:]):
        assert rows.dtms.wald()["p_value"][0] == pytest.approx(ratio["p_value"][0])
    assert ratio.dtms.wald(0)["p_value"][0] < 1e-100


def test_a_version_1_table_takes_other_intervals():
    table = tidydtms.load(Path(__file__).parents[1] / "data" / "version-1-table.parquet")
    logs = table.dtms.intervals(0.9, scale="log").dropna()
    np.testing.assert_allclose(logs["conf_low"] * logs["conf_high"], logs["estimate"] ** 2)


@pytest.fixture(scope="module", params=[None, "psu"])
def imputed(request, _cognition):
    """The design's degrees of freedom, and a model for each imputation."""
    df, rng = _cognition.assign(psu=_cognition["id"] % 21), np.random.default_rng(1)
    guesses = (rng.choice(["female", "male"], 2001)[df["id"]] for _ in range(4))
    frames = [df.assign(sex=df["sex"].mask(df["id"] % 4 == 0, guess)) for guess in guesses]
    return 20 if request.param else np.inf, [
        f.dtms.fit("age + sex", cluster=request.param) for f in frames
    ]


def lives(models, name="lexp"):
    return [totals(model.rewards(name, by="sex")) for model in models]


def test_rubins_rules_by_hand(imputed):
    d, models = imputed
    tables = lives(models)
    combined = tidydtms.combine_imputations([tables[0], *(table[::-1] for table in tables[1:])])
    estimates = np.array([table["estimate"] for table in tables])
    between = 1.25 * np.cov(estimates, rowvar=False)
    total = np.mean([table.dtms.cov() for table in tables], axis=0) + between
    share = between.diagonal() / total.diagonal()
    df = 1 / (share**2 / 3 + (0 if np.isinf(d) else (d + 3) / (d + 1) / d / (1 - share)))
    np.testing.assert_allclose(combined.dtms.cov(), total)
    np.testing.assert_allclose(combined["df"], df)
    high = estimates.mean(axis=0) + stats.t.ppf(0.975, df) * np.sqrt(total.diagonal())
    np.testing.assert_allclose(combined["conf_high"], high)
    row = combined.dtms.contrast("sex")[1:2]
    assert row.dtms.wald()[["p_value", "df_error"]].iloc[0].tolist() == pytest.approx(
        row[["p_value", "df"]].iloc[0].tolist()
    )


@pytest.mark.parametrize(("m", "k"), [(2, 2), (3, 2), (2, 3), (4, 1), (4, 2), (3, 3), (4, 3)])
def test_a_joint_test_over_imputations(imputed, m, k):
    """Li, Raghunathan and Rubin's F test of k rows from m imputations, on both sides of t = 4."""
    d, models = imputed
    tables = [table.dtms.contrast("sex")[:k] for table in lives(models[:m])]
    estimates = np.array([table["estimate"] for table in tables])
    inverse = np.linalg.inv(np.mean([table.dtms.cov() for table in tables], axis=0))
    r = (1 + 1 / m) * np.trace(np.atleast_2d(np.cov(estimates, rowvar=False)) @ inverse) / k
    statistic = estimates.mean(axis=0) @ inverse @ estimates.mean(axis=0) / (1 + r)
    t = k * (m - 1)
    df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if t > 4:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    f = statistic / k
    if np.isfinite(d):  # Barnard and Rubin's cap, on what the design leaves for k rows
        left = d - k + 1
        df = 1 / (1 / df + (left + 3) * (1 + r) / ((left + 1) * left))
        f *= left / d
    found = tidydtms.combine_imputations(tables).dtms.wald().iloc[0]
    assert found.tolist() == pytest.approx(
        [statistic, k, stats.f.sf(f, k, df), df], rel=1e-6, abs=0
    )


def test_one_row_keeps_its_own_t_test_over_many_imputations(imputed):
    """With six imputations t is above 4, where the formula for several rows would differ."""
    _, models = imputed
    rows = [table.dtms.contrast("sex")[:1] for table in lives([*models, *models[:2]])]
    row = tidydtms.combine_imputations(rows)
    assert row.dtms.wald()["df_error"][0] == pytest.approx(row["df"][0])


def test_verbs_and_files_commute_with_combining(imputed, tmp_path):
    _, models = imputed
    tidydtms.save(tidydtms.combine_imputations(lives(models)), tmp_path / "table.parquet")
    combined = tidydtms.load(tmp_path / "table.parquet")
    for verb in (
        lambda t: t.dtms.contrast("sex"),
        lambda t: t.dtms.contrast("sex", how="ratio"),
        lambda t: t.dtms.derive(np.log),
    ):
        pd.testing.assert_frame_equal(
            verb(combined), tidydtms.combine_imputations(map(verb, lives(models)))
        )
    joined = tidydtms.concat([combined, tidydtms.combine_imputations(lives(models, "epis"))])
    durations = joined.dtms.contrast("reward", "lexp", "epis", how="ratio")
    assert_same(durations, tidydtms.combine_imputations(lives(models, "mdur")))


def test_imputed_tables_must_agree(model):
    table = model.rewards()
    for tables, message in [
        ([table], "two or more"),
        ([table, table[1:]], "rows of tables 1 and 2 differ: only table 1 has reward=lexp"),
        ([table, table, model.rewards(exit_age=109)], "tables 1 and 3 differ.*`exit_age`"),
        ([table, model.rewards(level=0.9)], "differ in their level"),
    ]:
        with pytest.raises(tidydtms.DtmsError, match=message):
            tidydtms.combine_imputations(tables)


def test_combining_says_that_it_undoes_adjustment(df):
    tables = [
        df[df["id"] % 5 != k]
        .dtms.fit("age + educ")
        .rewards(by="educ")
        .dtms.contrast("educ", adjust="holm")
        for k in range(2)
    ]
    with warns("InferenceWarning.*Combine first"):
        tidydtms.combine_imputations(tables)
