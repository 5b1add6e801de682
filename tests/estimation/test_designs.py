"""Few clusters, replicate weights, and errors that the design cannot tell."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import tidydtms
from tests import coverage_study
from tests.helpers import NUMBERS, assert_same, on_dask, totals, warns
from tidydtms import replicate_weights

GRID = {"base_age": 60, "exit_age": 90, "close": "stop", "initial_ages": (60, 64)}


@pytest.fixture(scope="module")
def survey():
    """7 strata of 2 clusters, with Fay's replicates for rho = 0.3."""
    df = coverage_study.panel(1200, 0, np.random.default_rng(3))
    df = df.assign(stratum=df["id"] % 7, psu=df["id"] // 7 % 2, w=1.0 + df["id"] % 3)
    signs = linalg.hadamard(8)[1:][df["stratum"]] * (2 * df[["psu"]].to_numpy() - 1)
    return df.assign(**{f"rep{r}": df["w"] * (1 + 0.7 * signs[:, r]) for r in range(8)})


def clustered(df, *warnings, formula="age + sex", **options):
    with warns("InferenceWarning.*only 14 clusters, with 7 degrees.*keep them", *warnings):
        return df.dtms.fit(formula, weights="w", cluster="psu", strata="stratum", **GRID | options)


def replicated(df, *warnings, formula="age + sex", **options):
    fay = replicate_weights("rep*", kind="fay", rho=0.3)
    with warns(*warnings):
        return df.dtms.fit(formula, weights="w", **GRID | {"replicates": fay} | options)


@pytest.mark.parametrize("fit", [clustered, replicated])
def test_intervals_and_tests_use_t_and_f_through_every_verb(survey, fit, tmp_path):
    model, t = fit(survey), stats.t(7)
    tidydtms.save(model.chain(by="sex"), tmp_path / "chain.parquet")
    tidydtms.save(model.rewards(by="sex"), tmp_path / "table.parquet")
    chain, table = (tidydtms.load(tmp_path / f"{name}.parquet") for name in ("chain", "table"))
    apart = tidydtms.concat([model.rewards(by={"sex": [sex]}) for sex in ("female", "male")])
    expected = totals(model.rewards(by="sex")).dtms.contrast("sex")
    for each in (chain.rewards(), table, apart, table.dtms.derive(lambda s: s)):
        gap = totals(each).dtms.contrast("sex")
        assert_same(gap, expected, rtol=1e-6)
        np.testing.assert_allclose(
            gap["conf_high"] - gap["estimate"], t.ppf(0.975) * gap["std_error"]
        )
        np.testing.assert_allclose(gap["p_value"], 2 * t.sf(gap["statistic"].abs()))
        w = gap["estimate"][:2] @ np.linalg.solve(gap[:2].dtms.cov(), gap["estimate"][:2])
        test = gap.dtms.wald().iloc[0].tolist()
        assert test == pytest.approx([w, 2, stats.f.sf(w * 6 / 14, 2, 6), 6], rel=1e-5)
    assert "7, in the design" in model.summary()


def test_independent_fits_take_the_smaller_df_and_the_bootstrap_widens(survey):
    few, many = clustered(survey), survey.dtms.fit("age + sex", **GRID)
    both = tidydtms.concat({"few": few.rewards(), "many": many.rewards()}, independent=True)
    assert both.dtms.contrast("scenario")[:1].dtms.wald()["df_error"][0] == 7
    assert many.rewards()[:1].dtms.wald()["df_error"][0] == np.inf
    row = few.bootstrap(3000, method="normal", rng=1).coefficients().iloc[0]
    width = (row["conf_high"] - row["conf_low"]) / row["std_error"] / 2
    assert width == pytest.approx(stats.t(7).ppf(0.975), rel=0.05)
    row = few.bootstrap(200, rng=1).rewards().iloc[-1]
    assert (row["conf_high"] - row["conf_low"]) / row["std_error"] / 2 > stats.t(7).ppf(
        0.975
    ) - 1e-9


@pytest.mark.parametrize("fit", [clustered, replicated])
def test_more_hypotheses_than_degrees_of_freedom_get_no_p_value(survey, fit):
    with warns("7 degrees of freedom, too few"):
        assert fit(survey).coefficients().dtms.wald()["p_value"].isna().all()


def test_people_of_weight_0_need_no_covariates(survey):
    outside = survey["id"] % 3 == 0
    outside |= (survey["psu"] == survey["psu"].iloc[0]) & (
        survey["stratum"] == survey["stratum"].iloc[0]
    )
    survey = survey.assign(w=survey["w"].mask(outside, 0))
    unasked = survey.assign(sex=survey["sex"].mask(outside))
    assert_same(clustered(unasked).rewards(), clustered(survey).rewards())


def test_factors_are_told_from_weights_and_scales_go_by_name(survey):
    columns = survey.filter(regex="^rep").columns
    survey = survey.assign(
        **survey[columns].div(survey["w"], axis=0), w=survey["w"] / survey["w"].mean()
    )
    replicated(survey, "do not vary with the main weight.*if these are factors")
    described = tidydtms.replicate_weights(["a", "b"], kind="jkn", scale={"b": 2, "a": 1})
    assert described == tidydtms.replicate_weights(["a", "b"], kind="jkn", scale=[1, 2])


@pytest.mark.parametrize(
    ("described", "scale"),
    [
        ({"kind": "brr"}, 1 / 8),
        ({"kind": "fay", "rho": 0.3, "mse": False}, 1 / 8 / 0.49),
        ({"kind": "jk1"}, 7 / 8),
        ({"kind": "jk2"}, 1),
        ({"kind": "jkn", "scale": np.arange(1, 9) / 9}, np.arange(1, 9) / 9),
        ({"kind": "sdr"}, 4 / 8),
        ({"kind": "bootstrap"}, 1 / 7),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
def test_the_scale_of_each_kind(survey, loops, described, scale):
    model = replicated(
        survey, replicates=replicate_weights([f"rep{r}" for r in range(8)], **described)
    )
    table = ratios(model)
    deviations = loops - (
        table["estimate"].to_numpy() if described.get("mse", True) else loops.mean(axis=0)
    )
    np.testing.assert_allclose(
        table.dtms.cov(), deviations.T * scale @ deviations, rtol=1e-5, atol=1e-12
    )


def ratios(model):
    return totals(model.rewards(["lexp", "mdur"], by="sex")).dtms.contrast("sex", how="ratio")


def by_hand(df, formula="age + sex", **options):
    fits = (df.dtms.fit(formula, weights=f"rep{r}", **GRID, **options) for r in range(8))
    return np.array([ratios(fit)["estimate"] for fit in fits])


@pytest.fixture(scope="module")
def loops(survey):
    return by_hand(survey)


@pytest.mark.parametrize(
    "options",
    [{"gaps": "bridge", "deaths": "wave", "step": 1}, {"formula": "age", "by": "sex"}],
    ids=str,
)
def test_replicates_equal_a_loop_of_fits(survey, options):
    df = survey[survey["age"] % 4 != 2] if "gaps" in options else survey
    table = ratios(replicated(df, **options))
    variance = (
        np.square(by_hand(df, **options) - table["estimate"].to_numpy()).sum(axis=0) / 8 / 0.49
    )
    np.testing.assert_allclose(table["std_error"], np.sqrt(variance), rtol=1e-4)


@pytest.mark.parametrize("growth", [0, 0.01])
def test_replicate_weights_that_are_all_alike_are_refused_without_a_warning(survey, growth):
    alike = survey.assign(**{f"rep{r}": survey["w"] * (1 + growth * r) for r in range(8)})
    fay = replicate_weights("rep*", kind="fay", rho=0.3)
    with warns(), pytest.raises(tidydtms.DtmsError, match="all alike"):
        alike.dtms.fit("age + sex", weights="w", replicates=fay)


def test_bad_replicate_weights(survey):
    first = survey.index == 0
    for message, call in {
        "'rep3' is missing .id 0": lambda: replicated(
            survey.assign(rep3=survey["rep3"].mask(first))
        ),
        "'rep3' is negative": lambda: replicated(
            survey.assign(rep3=survey["rep3"].mask(first, -1))
        ),
        "none matches 'wt.'": lambda: replicated(
            survey, replicates=replicate_weights("wt*", kind="brr")
        ),
        "2 numbers, but there are 8": lambda: replicated(
            survey, replicates=replicate_weights("rep*", kind="jkn", scale=[1, 1])
        ),
        "needs `rho`": lambda: replicate_weights("rep*", kind="fay"),
        "needs `scale`": lambda: replicate_weights("rep*", kind="jkn"),
        "`rho` is for kind='fay'": lambda: replicate_weights("rep*", kind="brr", rho=0.5),
        "Leave out `strata`": lambda: replicated(survey, strata="stratum"),
        "takes a description": lambda: replicated(survey, replicates="rep*"),
        "would ignore that design": lambda: replicated(survey).bootstrap(),
        "not supported on a Dask": lambda: replicated(on_dask(survey)),
    }.items():
        with pytest.raises(tidydtms.DtmsError, match=message):
            call()
    replicated(survey.assign(w=survey["w"] * 100), "add up to 0.01 times.*if these are factors")


@pytest.mark.parametrize("fit", [clustered, replicated])
@pytest.mark.parametrize(
    "options", [{"formula": "age", "by": "island"}, {"formula": "age + island"}]
)
def test_a_group_within_one_cluster_has_no_error(survey, fit, options):
    df = survey.assign(island=(survey["stratum"] == 0) & (survey["psu"] == 0))
    table = fit(df, "'island=True' lie in one cluster", **options).rewards(by="island")
    assert table["std_error"].isna().equals(table["island"])
    assert table["estimate"].notna().all()


@pytest.mark.parametrize("options", [{}, {"method": "counts", "formula": "age + I(age**2)"}])
def test_a_group_that_vanishes_from_a_replicate_fails_there(survey, options):
    df = survey.assign(island=(survey["stratum"] < 2) & (survey["psu"] == 0))
    options = {"formula": "age", "by": "island", **options}
    with warns(r"(1\d|[5-9]) of 40 bootstrap refits failed"):
        clustered(df, **options).bootstrap(40, rng=1)
    halves = df.assign(**{f"rep{r}": 2 * df["w"] * (df[f"rep{r}"] > df["w"]) for r in range(8)})
    empty = ["Empty cells in group 'island=True'"] if "method" in options else []
    for kind, known in (("brr", True), ("jk2", False)):
        described = replicate_weights("rep*", kind=kind)
        model = replicated(halves, "2 of 8 refits", replicates=described, **options)
        with warns("undefined in up to 2 replicates", *empty):
            table = model.rewards()
        assert (table["std_error"] > 0).equals(~table["island"] | known)


def test_normal_draws_hold_a_separated_direction(df):
    ever = df.groupby("id")["state"].transform(lambda states: (states == "severe").any())
    with warns("Separation.*'never'"):
        model = df.assign(never=(df["id"] % 5 == 0) & ~ever).dtms.fit("age + never")
    with warns("held fixed in the draws.*penalty=1"):
        drawn = model.bootstrap(400, method="normal", rng=1)
    errors = [
        totals(m.rewards(by="never", initial={"none": 1}))["std_error"] for m in (drawn, model)
    ]
    np.testing.assert_allclose(*errors, rtol=0.15, atol=1e-3)
    unknown = drawn.coefficients().query("std_error.isna()")
    assert unknown[["destination", "term"]].to_numpy().tolist() == [["severe", "never"]]


def test_an_open_chain_that_does_not_absorb_in_some_replicate():
    model = tidydtms.datasets.cognition(n=1000).dtms.fit(method="counts", close="open")
    with warns("never absorbs", "Empty cells"):
        table = model.bootstrap(200, rng=1).rewards(exit_age=103)
    assert table["std_error"].max() < 5


def test_what_is_derived_from_an_unknown_error_has_none(model):
    official = tidydtms.from_life_table(
        pd.DataFrame({"age": [50, 80], "qx": [0.5, 1], "ax": [20, 8]})
    )
    ours = model.bootstrap(20, rng=1).rewards()[-1:]
    both = tidydtms.concat({"model": ours, "official": official.rewards()[-1:]})
    derived = both.dtms.derive(lambda s: pd.Series({"sum": s.sum(), "ours": s.iloc[0]}))
    assert derived[NUMBERS[1:]].iloc[0].isna().all()
    assert_same(derived[1:], ours)


@pytest.mark.parametrize("ids", [True, False])
def test_rows_of_weight_0_stay_in_the_design(survey, ids):
    rows = survey.dtms.transitions().assign(w=lambda t: (t["id"] < 25) * 1.0)
    rows = rows if ids else rows.drop(columns="id")
    domain, subset = rows.dtms.fit("1", weights="w"), rows[rows["w"] > 0].dtms.fit("1")
    counts = [frame["id"].nunique() if ids else len(frame) for frame in (rows, rows[rows["w"] > 0])]
    whole, part = (count / (count - 1) for count in counts)
    np.testing.assert_allclose(domain.cov_params() / whole, subset.cov_params() / part)


def test_information_criteria_ignore_the_scale_of_weights(survey):
    one, other = (survey.assign(w=w).dtms.fit(weights="w") for w in (1, 5000))
    assert (other.aic, other.bic) == pytest.approx((one.aic, one.bic))


def test_the_advice_on_few_clusters_respects_the_design(survey):
    clustered(survey)
    finer = survey.assign(psu=survey["id"] % 21)
    finer.dtms.fit("age + sex", weights="w", cluster="psu", strata="stratum", **GRID)


@pytest.mark.parametrize("mse", [True, False])
def test_the_centre_of_replicates(survey, mse):
    """Every replicate favours the ill, so that their mean lies far from the estimate."""
    ill = survey["state"] == "ill"
    df = survey.assign(**{f"rep{r}": survey[f"rep{r}"] * (1 + ill) for r in range(8)})
    model = replicated(df, replicates=replicate_weights("rep*", kind="brr", mse=mse))
    row = totals(model.occupancy()).query("age == 60 and outcome_state == 'ill'")
    starts = df.dtms.transitions().query("60 <= age < 64")
    estimate, *shares = (
        np.average(starts["origin"] == "ill", weights=starts[name])
        for name in ["w", *(f"rep{r}" for r in range(8))]
    )
    about_mean = np.std(shares)
    about_estimate = np.sqrt(np.mean(np.square(shares - estimate)))
    assert about_estimate > 2 * about_mean
    assert row["std_error"].item() == pytest.approx(about_estimate if mse else about_mean)
