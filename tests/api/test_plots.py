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
