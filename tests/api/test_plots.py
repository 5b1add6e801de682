import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import tidydtms
from tests.helpers import totals


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def words(figure):
    figure.savefig(io.BytesIO(), dpi=40)
    return [" ".join(text.get_text().split()) for text in figure.findobj(Text)]


@pytest.mark.parametrize(
    ("make", "kind", "expected"),
    [
        (
            lambda m: m.rewards("mdur", by="sex"),
            None,
            ["Mean episode length", "sex=male", "Start: mild"],
        ),
        (lambda m: m.rewards("ncnt2")[:1], None, ["Number of entries (mild)"]),
        (lambda m: totals(m.rewards(age_ranges=[50, 70, 110])), None, ["70-110"]),
        (lambda m: totals(m.rewards(from_age=[50, 60])), None, ["Starting age"]),
        (lambda m: m.probabilities(), None, ["Transition probability", "From mild", "To dead"]),
        (lambda m: totals(m.occupancy()), "stacked", ["Share of cohort", "dead"]),
        (lambda m: totals(m.rewards(by="educ")), "stacked", ["educ=low", "severe"]),
        (
            lambda m: m.distribution("episodes", "severe"),
            None,
            ["Number of episodes", "Probability"],
        ),
        (lambda m: totals(m.distribution("absorption")), None, ["Age at absorption"]),
        (
            lambda m: totals(m.moments()).query("measure == 'sd'"),
            None,
            ["Expected time in state, standard deviation"],
        ),
        (lambda m: m.coefficients(), None, ["Coefficient (log-odds)", "drinks"]),
    ],
)
def test_labels_are_in_words(model, make, kind, expected):
    figure = make(model).dtms.plot(kind=kind)
    assert set(expected) <= set(words(figure))
    assert figure.get_figwidth() == 3.5


def test_points_intervals_and_the_null_line(model):
    table = totals(model.rewards(by="sex")).dtms.contrast("sex", how="ratio")
    [axes] = table.dtms.plot().axes
    points, null = axes.lines
    np.testing.assert_allclose(points.get_xdata(), table["estimate"])
    np.testing.assert_allclose(
        np.array(axes.collections[0].get_segments())[..., 0], table[["conf_low", "conf_high"]]
    )
    assert list(null.get_xdata()) == [1, 1]


def test_labels_stay_as_typed(df):
    labels = {"none": r"$\bad{$", "mild": "_x <b>"}
    table = df.assign(state=df["state"].cat.rename_categories(labels)).dtms.fit().rewards()
    for kind in (None, "stacked"):
        assert set(labels.values()) <= set(words(table.dtms.plot(kind=kind)))


def test_ratios_cannot_be_stacked(model):
    with pytest.raises(tidydtms.DtmsError, match="add up"):
        model.rewards("mdur").dtms.plot(kind="stacked")


def test_a_decomposition_is_signed_bars(model):
    parts = model.decompose("sex", "female", "male", bands=[70]).query("outcome_state == 'mild'")
    figure = parts.dtms.plot()
    assert {"none \u2192 mild", "Ages 70-110", "All ages"} <= set(words(figure))
    widths = [bar.get_width() for bar in figure.axes[0].patches]
    assert sorted(widths) == pytest.approx(sorted(parts["estimate"]))
    assert min(widths) < 0 < max(widths)


def test_a_sensitivity_is_lines_over_age(model):
    slopes = model.sensitivity().query("outcome_state == 'total' and origin == 'none'")
    line = slopes.dtms.plot().axes[0].lines[-1]
    np.testing.assert_allclose(
        line.get_ydata()[:50], slopes.query("destination == 'dead'")["estimate"][:50]
    )


def test_the_closing_interval_is_left_out(model):
    for close, last in [("exit", 108), ("stop", 109)]:
        table = model.probabilities(close=close).query("origin == 'none'")
        assert table.dtms.plot().axes[0].lines[0].get_xdata().max() == last


def test_each_reward_has_only_its_own_rows(model):
    figure = totals(model.rewards(["lexp", "lrsk"])).dtms.plot()
    rows = [[label.get_text() for label in axes.get_yticklabels()] for axes in figure.axes]
    assert rows == [["none", "mild", "severe", "total"], ["none", "mild", "severe", "dead"]]


def test_two_variables_get_a_channel_each(model):
    [axes] = totals(model.rewards(by=["sex", "educ"])).dtms.plot().axes
    assert len({line.get_color() for line in axes.lines}) == 2
    assert len({line.get_marker() for line in axes.lines}) == 3


def test_drawing_into_axes(model):
    figure, (left, right) = plt.subplots(1, 2)
    table = totals(model.rewards(by="sex"))
    assert table.dtms.plot(ax=right) is figure
    assert (len(left.lines), len(right.lines), plt.get_fignums()) == (0, 2, [figure.number])
    assert [text.get_text() for text in right.get_legend().get_texts()] == [
        "sex=female",
        "sex=male",
    ]
    with pytest.raises(tidydtms.DtmsError, match="needs 4, one for each initial_state"):
        model.rewards().dtms.plot(ax=left)


def test_a_panel_is_drawn_as_its_prevalence(df):
    df = df.rename(columns={"state": "health"}).assign(w=1 + df["id"] % 5)
    with pytest.raises(tidydtms.DtmsError, match="no result table"):
        df.dtms.plot()
    df.dtms.fit(state="health", weights="w")
    shares = df.dtms.prevalence(state="health", weights="w").query("outcome_state == 'none'")
    np.testing.assert_allclose(df.dtms.plot().axes[0].lines[0].get_ydata(), shares["estimate"])


def test_checks_and_odds_ratios_are_drawn(model):
    table = model.goodness(by="sex").query("origin == 'none' and destination == 'dead'")
    [axes] = table.dtms.plot().axes
    np.testing.assert_allclose(
        np.ravel([line.get_ydata() for line in axes.lines]), table["residual"]
    )
    figure = model.odds_ratios().query("origin == 'none'").dtms.plot()
    assert figure.axes[0].get_xscale() == "log"
    assert "sex, male / female" in words(figure)
    with pytest.raises(tidydtms.DtmsError, match="no result table"):
        model.anova().dtms.plot()


def test_each_stacked_bar_starts_where_those_before_it_end(model):
    table = totals(model.rewards())
    bars = table.dtms.plot(kind="stacked").axes[0].patches
    ends = [bar.get_x() + bar.get_width() for bar in bars]
    np.testing.assert_allclose(ends, table["estimate"][:3].cumsum())
