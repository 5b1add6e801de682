import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from statsmodels.discrete.discrete_model import MNLogit

import tidydtms
from tests.helpers import assert_same, panel, pick, totals, warns

STATES = ["none", "mild", "severe", "dead"]


def ready(df, formula):
    rows = df.dtms.transitions()
    rows["origin"] = pd.Categorical(rows["origin"], STATES[:3])
    design = formulaic.model_matrix(f"origin + {formula}", rows)
    return rows, design, pd.Categorical(rows["destination"], STATES).codes


@pytest.mark.parametrize(
    "formula",
    [
        "age + I(age**2) + sex * educ",
        "bs(age, df=5) + scale(drinks)",
        "poly(age, 2) + center(drinks) + x",
    ],
)
def test_equals_statsmodels(df, formula):
    df["x"] = np.random.default_rng(1).normal(size=len(df))
    rows, design, outcome = ready(df, formula)
    theirs = MNLogit(outcome, np.asarray(design)).fit(disp=False, tol=1e-12)
    plain = df.dtms.fit(formula, cov="model")
    assert plain.coefficients()["term"].tolist() == list(design.columns) * 3
    np.testing.assert_allclose(
        plain.coefficients()["estimate"], theirs.params.T.ravel(), rtol=1e-7, atol=1e-8
    )
    np.testing.assert_allclose(plain.cov_params(), theirs.cov_params(), rtol=1e-6, atol=1e-10)
    assert (plain.loglik, plain.aic, plain.bic) == pytest.approx(
        (theirs.llf, theirs.aic, theirs.bic)
    )
    clustered = df.dtms.fit(formula)
    factor = (len(rows) - 1) / (len(rows) - theirs.params.size)
    exported = clustered.to_statsmodels().cov_params()
    np.testing.assert_allclose(clustered.cov_params() * factor, exported, rtol=1e-6, atol=1e-10)


def test_a_large_fit_that_starts_from_a_subsample_equals_statsmodels(df, monkeypatch):
    monkeypatch.setattr("tidydtms._models.problem._LEAST_ROWS", 1000)
    df["x"] = np.random.default_rng(1).normal(size=len(df))
    _, design, outcome = ready(df, "age + x")
    theirs = MNLogit(outcome, np.asarray(design)).fit(disp=False, tol=1e-12)
    model = df.dtms.fit("age + x", cov="model")
    np.testing.assert_allclose(model.coefficients()["estimate"], theirs.params.T.ravel(), rtol=1e-8)
    np.testing.assert_allclose(model.cov_params(), theirs.cov_params(), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("progressive", [False, True])
def test_replicates_that_are_refitted_together_equal_separate_fits(df, progressive):
    """The last replicate has hardly any deaths, so plain Newton steps approach it slowly."""
    if progressive:
        worst = df["state"].cat.codes.groupby(df["id"]).cummax()
        df["state"] = pd.Categorical.from_codes(worst, STATES)
    factors = np.random.default_rng(1).exponential(size=(df["id"].max() + 1, 12))[df["id"]]
    factors[:, -1] *= np.where(df.groupby("id")["state"].shift(-1) == "dead", 1e-3, 1)
    weights = pd.DataFrame(50 * factors, df.index).add_prefix("rep")
    df = df.assign(w=50.0).join(weights)
    described = tidydtms.replicate_weights("rep*", kind="bootstrap", mse=False)
    table = df.dtms.fit("age", weights="w", replicates=described).coefficients()
    alone = [df.dtms.fit("age", weights=name).coefficients()["estimate"] for name in weights]
    np.testing.assert_allclose(table["std_error"], np.std(alone, axis=0, ddof=1), rtol=1e-8)


def test_recovers_the_true_coefficients():
    table = (
        tidydtms.datasets.cognition()
        .dtms.fit("age + I(age**2) + sex * educ + drinks")
        .coefficients()
    )
    truth = [
        tidydtms.datasets._TRUTH[r.term][STATES.index(r.destination) - 1]
        for r in table.itertuples()
    ]
    assert table.dtms.wald(truth)["p_value"][0] > 0.01


def test_survey_errors_equal_a_direct_sandwich_and_numeric_derivatives(df):
    df = df.assign(w=1 + df["id"] % 7 + df["age"] / 50, psu=df["id"] % 13, stratum=df["id"] % 5)
    model = df.dtms.fit(
        "age + sex", weights="w", cluster="psu", strata="stratum", exit_age=80, close="stop"
    )
    rows, design, outcome = ready(df, "age + sex")
    x, w, beta = (
        np.asarray(design),
        rows["w"].to_numpy(),
        model.coefficients()["estimate"].to_numpy(),
    )

    def chances(x, beta):
        return softmax(x @ np.vstack([np.zeros(5), beta.reshape(3, 5)]).T, axis=-1)

    p = chances(x, beta)[:, 1:]
    scores = np.einsum("n,nd,nk->ndk", w, np.eye(4)[outcome][:, 1:] - p, x).reshape(len(x), -1)
    assert np.abs(scores.sum(axis=0)).max() < 1e-3
    curvature = np.einsum("nd,de->nde", p, np.eye(3)) - np.einsum("nd,ne->nde", p, p)
    information = np.einsum("n,nde,nk,nl->dkel", w, curvature, x, x, optimize=True).reshape(15, 15)
    window = w * (rows["age"] == 50) * (rows["sex"] == "male")
    start = np.eye(3)[rows["origin"].cat.codes]
    shares = window @ start / window.sum()
    influence = np.hstack(
        [
            scores @ np.linalg.inv(information),
            (start - shares) * (window / window.sum()).to_numpy()[:, None],
        ]
    )
    sums = pd.DataFrame(influence).groupby([rows["stratum"], rows["psu"]]).sum()
    covariance = sum(len(own) * own.cov() for _, own in sums.groupby(level=0)).to_numpy()
    np.testing.assert_allclose(model.cov_params(), covariance[:15, :15], rtol=1e-7, atol=1e-13)

    def years(theta):
        alive, total = theta[15:], 0
        for age in range(50, 80):
            later = (
                alive
                @ chances(np.array([[1, o == 1, o == 2, age, 1] for o in range(3)]), theta[:15])[
                    :, :3
                ]
            )
            alive, total = later, total + (alive + later) / 2
        return total

    theta = np.append(beta, shares)
    slope = np.column_stack(
        [(years(theta + h) - years(theta - h)) / 2e-7 for h in np.eye(18) * 1e-7]
    )
    table = totals(model.rewards(at={"sex": "male"}))[:3]
    np.testing.assert_allclose(table["estimate"], years(theta))
    np.testing.assert_allclose(table.dtms.cov(), slope @ covariance @ slope.T, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"cov": "model"}, {"weights": "w"}, {"method": "counts"}])
@pytest.mark.parametrize("ids", [[], ["id"]])
def test_counts_equal_repeated_rows(df, ids, options):
    rows = df.dtms.transitions().assign(id=lambda t: t["id"] % 40, w=lambda t: 1 + t["drinks"] % 2)
    rows = rows[[*ids, "age", "origin", "destination", "w"]]
    counted = rows.value_counts().reset_index()
    options = options if "method" in options else {"formula": "bs(age, df=4)", **options}
    one, other = (
        rows.dtms.fit(step=1, **options),
        counted.dtms.fit(step=1, counts="count", **options),
    )
    with warns("Empty cells.*borrow") if "method" in options else warns():
        assert_same(one.rewards("mdur"), other.rewards("mdur"))
    assert (one.nobs, one.bic) == pytest.approx((other.nobs, other.bic))


@pytest.mark.parametrize(
    ("options", "warning"),
    [({"formula": "bs(age, df=4)"}, "still be alive"), ({"method": "counts"}, "Empty cells")],
)
def test_by_equals_separate_fits(df, options, warning):
    with warns(warning):
        together = df.dtms.fit(by="sex", exit_age=100, **options).rewards()
        for sex, own in df.groupby("sex", observed=True):
            alone = own.dtms.fit(exit_age=100, **options).rewards()
            assert_same(together[together["sex"] == sex], alone)


def test_by_keeps_the_covariance_of_shared_clusters(df):
    df["house"] = df["id"] // 20
    apart = df.dtms.fit("age", by="sex", cluster="house").rewards()
    crossed = df.dtms.fit("(origin + age) * sex", cluster="house").rewards(by="sex")
    np.testing.assert_allclose(apart.dtms.cov(), crossed.dtms.cov(), rtol=1e-6, atol=1e-10)


@warns("Empty cells.*borrow")
def test_method_counts_gives_observed_shares(df):
    table = df.dtms.fit(method="counts", cov="model").probabilities()
    ends = df.dtms.transitions().query("age == 70 and origin == 'mild'")["destination"]
    share, keys = (ends == "none").mean(), {"age": 70, "origin": "mild", "destination": "none"}
    assert pick(table, **keys) == pytest.approx(share)
    assert pick(table, "std_error", **keys) == pytest.approx(
        np.sqrt(share * (1 - share) / len(ends))
    )


def test_moves_that_never_occur_are_exactly_zero(df):
    df["state"] = pd.Categorical.from_codes(
        df["state"].cat.codes.groupby(df["id"]).cummax(), STATES
    )
    model = df.dtms.fit("origin * age", cov="model")
    assert "mild -> none, severe -> none, severe -> mild" in model.summary()
    table = model.probabilities().query("origin == 'severe' and age < 100")
    assert (table[table["destination"].isin(["none", "mild"])][["estimate", "conf_high"]] == 0).all(
        axis=None
    )
    rows = df.dtms.transitions().query("origin == 'severe'")
    binary = MNLogit(
        (rows["destination"] == "dead").astype(int), rows.assign(c=1)[["c", "age"]]
    ).fit(disp=False)
    expected = np.asarray(binary.predict([[1, 80]]))[0, 1]
    assert pick(table, age=80, destination="dead") == pytest.approx(expected)
    assert len(model.coefficients()) == 2 * (3 + 2 + 1)


def test_separation_leaves_identified_results_right(df):
    doomed = df["id"].isin(df.loc[df["state"] == "dead", "id"])
    df["club"] = np.where(~doomed & (df["id"] % 3 == 0), "immortal", "mortal")
    with warns("FitWarning: Separation.*club.*nobody with club=immortal.*none -> dead"):
        model = df.dtms.fit("(origin + age) * club", exit_age=100)
    alone = df[df["club"] == "mortal"].dtms.fit("age", exit_age=100).rewards()
    got = model.rewards(at={"club": "mortal"})
    np.testing.assert_allclose(got["estimate"], alone["estimate"], rtol=1e-7)
    np.testing.assert_allclose(got["std_error"], alone["std_error"], rtol=1e-3)
    with warns("100% .* still be alive"):
        immortal = totals(model.rewards(at={"club": "immortal"}))
    assert pick(immortal, outcome_state="total") == pytest.approx(49.5)
    with warns("FitWarning: .*are arbitrary", "still be alive", "standard error of lexp"):
        model.rewards()


def test_an_empty_cell_costs_only_what_needs_it(df):
    df = df.query("not (sex == 'male' and educ == 'high')")
    with warns("A cell is empty: no transition has educ=high and sex=male"):
        model = df.dtms.fit("age + sex * educ")
    merged = df.assign(both=df["sex"].astype(str) + df["educ"].astype(str)).dtms.fit("age + both")
    assert_same(
        model.rewards(at={"sex": "male", "educ": "low"}), merged.rewards(at={"both": "malelow"})
    )
    with warns("'sex=male, educ=high' cannot be estimated"):
        table = model.rewards(by=["sex", "educ"], initial={"none": 1})
    assert table["estimate"].isna().equals(table["group"] == "sex=male, educ=high")


def test_held_covariates(df):
    df = df.assign(w=1.0 + df["drinks"], level=df["educ"].cat.codes, male=df["sex"] == "male")
    model = df.dtms.fit("age + male * C(level) + I(drinks**2)", weights="w")
    rows = df.dtms.transitions()
    means = [rows["male"], rows["level"] == 1, rows["level"] == 2, rows["drinks"]]
    male, one, two, drinks = (np.average(v, weights=rows["w"]) for v in means)
    beta = np.vstack([np.zeros(10), model.coefficients()["estimate"].to_numpy().reshape(3, -1)])
    for at, square in [(None, drinks**2), ({"drinks": lambda age: age / 10}, 49)]:
        expected = softmax(beta @ [1, 0, 0, 70, male, one, two, square, male * one, male * two])
        got = model.probabilities(at=at).query("age == 70 and origin == 'none'")["estimate"]
        np.testing.assert_allclose(got, expected)
    assert model.rewards(by=["male", "level"])["group"][0] == "male=False, level=0"


def test_formulas_may_use_splines_aliases_and_the_callers_names(df):
    knots = [70, 85]  # noqa: F841
    df = df.rename(columns={"age": "Years", "drinks": "per week"})
    for formula in (
        "bs(Years, knots=knots) + `per week`",
        "cr(age, df=4) + np.log1p(`per week`) + SEX",
    ):
        model = df.dtms.fit(formula, age="years")
        assert (
            27 < pick(totals(model.rewards(base_age=49, exit_age=112)), outcome_state="total") < 34
        )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_weights_does_not_matter(df, scale):
    assert_same(df.assign(w=scale).dtms.fit(weights="w").rewards(), df.dtms.fit().rewards())


def test_billions_of_counted_transitions(df):
    rows = df.dtms.transitions()[["age", "origin", "destination"]].value_counts().reset_index()
    few, many = (
        rows.assign(n=rows["count"] * k).dtms.fit(counts="n", step=1, cov="model").rewards()
        for k in (1, 10**6)
    )
    np.testing.assert_allclose(many["estimate"][:12], few["estimate"][:12])
    np.testing.assert_allclose(many["std_error"][:12] * 1000, few["std_error"][:12], rtol=1e-6)


def test_clusters_of_weight_zero_stay_in_a_stratified_design(df):
    df = df.assign(w=(df["id"] % 2 == 0) * 1.0, stratum=1)
    domain, subset = df.dtms.fit(weights="w", strata="stratum"), df[df["w"] > 0].dtms.fit()
    np.testing.assert_allclose(
        domain.cov_params() / (2000 / 1999), subset.cov_params() / (1000 / 999)
    )


@warns("initial shares")
def test_tiny_data():
    lone = panel("0:a 1:a 2:a 3:a 4:dead").dtms.fit("1", cov="model")
    assert lone.rewards(close="open")["estimate"][0] == pytest.approx(3.5)
    single = panel("0:a 1:dead").dtms.fit("1", cov="model").rewards()
    assert single[["estimate", "std_error"]].iloc[0].tolist() == [0.5, 0]


def test_goodness(df):
    table = df.dtms.fit("age").goodness()
    rows = df.dtms.transitions().query(
        "60 <= age < 70 and origin == 'mild' and destination == 'dead'"
    )
    assert pick(table, "observed", age_range="60-70", origin="mild", destination="dead") == len(
        rows
    )
    sums = table.groupby(["origin", "destination"])[["observed", "expected"]].sum()
    np.testing.assert_allclose(sums["observed"], sums["expected"])
