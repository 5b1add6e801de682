"""`anova` and `odds_ratios`, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import scipy
from statsmodels.discrete.discrete_model import MNLogit

import tidydtms
from tests.helpers import pick, warns


@pytest.mark.parametrize("origin", ["none", "mild", "severe"])
def test_odds_ratios_are_separate_fits_for_each_origin(df, origin):
    model = df.dtms.fit("origin * (age + sex + drinks)", cov="model")
    table = model.odds_ratios().query("origin == @origin")
    moves = df.dtms.transitions().query("origin == @origin")
    outcomes = [origin, *table["destination"].unique()]
    x = np.column_stack(
        [np.ones(len(moves)), moves["age"], moves["sex"] == "male", moves["drinks"]]
    )
    peer = MNLogit(pd.Index(outcomes).get_indexer(moves["destination"]), x).fit(disp=False)
    assert table["contrast"][:3].tolist() == ["+1", "male / female", "+1"]
    np.testing.assert_allclose(table["estimate"], np.exp(peer.params[1:].T.ravel()), rtol=1e-6)
    limits = np.exp(peer.conf_int()[:, 1:].reshape(-1, 2))
    np.testing.assert_allclose(table[["conf_low", "conf_high"]], limits, rtol=1e-6)
    np.testing.assert_allclose(table["p_value"], peer.pvalues[1:].T.ravel(), rtol=1e-3)
    assert table[1:2].dtms.wald()["p_value"][0] == pytest.approx(peer.pvalues[2, 0], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"step": 0.5, "gaps": "bridge", "deaths": "wave"}])
@pytest.mark.parametrize("held", [{}, {"educ": "high"}])
def test_others_are_held_as_in_a_chain(df, held, options):
    model = df[df["id"] < 700].dtms.fit("sex * (age + educ) + I(age**2)", **options)
    chances = model.probabilities(by="sex", at=held, initial="none").query(
        "age == 80 and origin == 'mild'"
    )
    odds = chances.pivot(index="sex", columns="destination", values="estimate").eval("dead / mild")
    table = model.odds_ratios(at={"age": 80, **held})
    found = pick(table, origin="mild", destination="dead", term="sex")
    assert found == pytest.approx(odds["male"] / odds["female"])


def test_groups_that_were_fitted_apart(df):
    model, men = df.dtms.fit("age + educ", by="sex"), df[df["sex"] == "male"].dtms.fit("age + educ")
    found = model.odds_ratios(at={"sex": "male"})
    np.testing.assert_allclose(found["conf_low"], men.odds_ratios()["conf_low"], rtol=1e-6)
    found = model.anova().query("group == 'sex=male'")
    np.testing.assert_allclose(found["statistic"], men.anova()["statistic"], rtol=1e-6)


def test_impossible_moves_have_no_rows_and_infinite_ratios_no_number(df):
    df["spared"] = ~df["id"].isin(df.loc[df["state"] == "dead", "id"]) & (df["id"] % 2 == 0)
    moves = df.dtms.transitions().query("origin != 'severe' or destination != 'none'")
    with warns("Separation", "FitWarning.*spared on none -> dead.*penalty=1"):
        table = moves.dtms.fit("age + spared").odds_ratios()
    assert table.query("origin == 'severe' and destination == 'none'").empty
    assert table["estimate"].isna().equals(table.eval("term == 'spared' and destination == 'dead'"))


def test_an_infinite_term_or_a_threshold_does_not_pass_for_no_effect(df):
    df["spared"] = ~df["id"].isin(df.loc[df["state"] == "dead", "id"]) & (df["id"] % 2 == 0)
    with warns("Separation", "InferenceWarning: 'spared' has an infinite coefficient"):
        assert df.dtms.fit("age + spared").anova()["p_value"].isna().tolist() == [
            False,
            False,
            True,
        ]
    model = df.dtms.fit("I(age >= 90)")
    with pytest.warns(tidydtms.DtmsWarning, match="threshold"):
        assert model.odds_ratios()["estimate"].isna().all()
    assert pick(model.odds_ratios(at={"age": 89}), origin="none", destination="dead") > 2


def test_anova_is_a_wald_test_of_each_term(df):
    model = df.assign(psu=df["id"] % 30).dtms.fit("origin * sex + age + educ", cluster="psu")
    table, rows = model.anova(), model.coefficients()
    assert table.columns.tolist() == ["term", "statistic", "df", "p_value", "df_error"]
    assert table["df"].tolist() == [6, 3, 3, 6, 6]
    chosen = rows["term"].str.startswith("educ").to_numpy()
    b, cov = rows["estimate"][chosen], model.cov_params().to_numpy()[np.ix_(chosen, chosen)]
    statistic = b @ np.linalg.solve(cov, b)
    assert pick(table, "statistic", term="educ") == pytest.approx(statistic)
    p_value = scipy.stats.f.sf(statistic * 24 / (29 * 6), 6, 24)
    assert pick(table, "p_value", term="educ") == pytest.approx(p_value)


@pytest.mark.parametrize("verb", ["anova", "odds_ratios"])
def test_counts_have_no_terms(df, verb):
    with pytest.raises(tidydtms.DtmsError, match="needs a formula"):
        getattr(df.dtms.fit(method="counts"), verb)()
