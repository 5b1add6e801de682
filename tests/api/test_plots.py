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


def note(figure):
    """The figure's note on the cohort, which must lie within the figure and clear of all else."""
    figure.draw_without_rendering()
    found = [text for text in figure.findobj(Text) if text.get_text().startswith("Cohort")]
    if not found:
        return None
    [text] = found
    box = text.get_window_extent()
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    others = [
        *figure.legends,
        *(part for axes in figure.axes for part in (axes.xaxis, axes.yaxis, axes.patch)),
    ]
    assert not any(box.overlaps(other.get_tightbbox()) for other in others)
    for legend in figure.legends:
        assert not any(legend.get_tightbbox().overlaps(a.get_tightbbox()) for a in figure.axes)
    return " ".join(text.get_text().split())


def test_the_note_names_the_cohort_through_every_verb(model, tmp_path):
    chain = model.chain(by="sex", base_age=55, exit_age=100, close="stop", initial={"none": 1})
    tidydtms.save(chain, tmp_path / "chain.parquet")
    life = totals(tidydtms.load(tmp_path / "chain.parquet").rewards())
    tidydtms.save(life, tmp_path / "life.parquet")
    expected = note(totals(chain.rewards()).dtms.plot())
    assert expected.startswith("Cohort from age 55, counted to 100.")
    for table in (
        tidydtms.load(tmp_path / "life.parquet").dtms.contrast("sex"),
        life.dtms.derive(lambda years: 12 * years),
        tidydtms.concat({"a": life, "b": life}),
    ):
        assert note(table.dtms.plot()) == expected


def test_the_note_is_true_of_joined_tables_and_later_starts(model):
    tables = {age: totals(model.rewards(base_age=age)) for age in (50, 60)}
    assert note(tidydtms.concat(tables).dtms.plot()).startswith(
        "Cohorts from age 50 or 60, closed at 110."
    )
    later = note(totals(model.rewards(from_age=70)).dtms.plot())
    assert later.startswith("Cohort from age 50,") and "alive at the starting age" in later


def test_what_has_no_cohort_has_no_note(model, df):
    for table in (model.coefficients(), df.dtms.prevalence()):
        assert note(table.dtms.plot()) is None


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_the_note_has_room_among_the_users_axes(model, layout):
    figure, grid = plt.subplots(2, 2, figsize=(7, 6), layout=layout, height_ratios=[1, 1])
    totals(model.rewards(by="sex")).dtms.plot(ax=grid[int(layout == "tight"), 0])
    assert note(figure).startswith("Cohort from age 50, closed at 110.")


def test_the_note_gives_the_source_of_the_initial_shares(model, tmp_path):
    chains = {"seen": model.chain(), "set": model.chain(initial="none")}
    tidydtms.save(tidydtms.concat(chains), tmp_path / "both.parquet")
    both = note(totals(tidydtms.load(tmp_path / "both.parquet").rewards()).dtms.plot())
    assert "Initial shares: observed at age" in both and both.endswith(" or fixed.")
    tables = [totals(chain.rewards()) for chain in chains.values()]
    assert note(totals(chains["set"].rewards()).dtms.plot()).endswith("Initial shares: fixed.")
    assert note(tidydtms.concat(dict(zip(chains, tables, strict=True))).dtms.plot()).endswith(
        " or fixed."
    )
