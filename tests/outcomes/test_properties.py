"""Identities on random chains, and what must not depend on how a panel is written down."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tidydtms
from tests.helpers import NUMBERS, assert_same, long_table, warns

PANEL = tidydtms.datasets.cognition(n=500, rng=3)
FORMULA = "age + I(age**2) + sex + drinks"
NAMES = ["lexp", "mdur", "stab"]
EXPECTED = PANEL.copy().dtms.fit(FORMULA).rewards(NAMES, by="sex")


@st.composite
def chains(draw):
    """A closed chain with a covariance, and its grid."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    living, dead, count = draw(st.integers(1, 4)), draw(st.integers(1, 2)), draw(st.integers(2, 6))
    edges = draw(st.integers(-5, 80)) + np.cumsum(rng.choice([0.25, 1, 2.5, 10], count + 1))
    states = [*"abcd"[:living], *["dead", "died"][:dead]]
    chances = rng.dirichlet(np.ones(len(states)), (count, living))
    noise = rng.normal(size=(3, *chances.shape)) * 0.01
    loadings = (noise - noise.mean(axis=-1, keepdims=True)).reshape(3, -1)
    with warns(may=["would still be alive"]):
        chain = tidydtms.from_probabilities(
            long_table(chances, edges[:-1], states),
            cov=loadings.T @ loadings,
            initial=dict(zip(states, rng.dirichlet(np.ones(living)), strict=False)),
            exit_age=edges[-1],
            close="exit",
        )
    return chain, edges


@given(chains(), st.floats(0, 1))
def test_identities(drawn, timing):
    chain, edges = drawn
    table = chain.rewards(["xcnt", "epis", "stab", "maab", "lexp"], timing=timing)
    of = dict(list(table.groupby("reward")))
    np.testing.assert_allclose(of["xcnt"]["estimate"], -of["epis"]["estimate"], atol=1e-12)
    np.testing.assert_allclose(of["xcnt"]["std_error"], of["epis"]["std_error"], atol=1e-10)
    stab, maab, lexp = (of[n].query("outcome_state == 'total'") for n in ("stab", "maab", "lexp"))
    np.testing.assert_allclose(stab["estimate"], 1)
    assert (stab["std_error"] == 0).all()
    np.testing.assert_allclose(maab["estimate"], edges[0] + lexp["estimate"], atol=1e-9)
    np.testing.assert_allclose(maab["std_error"], lexp["std_error"], atol=1e-8)


@given(chains(), st.sampled_from(["lexp", "epis", "xcnt", "stab", "tatt", "lrsk"]))
def test_age_ranges_add_up_in_estimate_and_covariance(drawn, name):
    chain, edges = drawn
    whole, parts = chain.rewards(name), chain.rewards(name, age_ranges=edges)
    adder = np.tile(np.eye(len(whole)), len(edges) - 1)
    np.testing.assert_allclose(adder @ parts["estimate"], whole["estimate"], atol=1e-9)
    summed = adder @ parts.dtms.cov().to_numpy() @ adder.T
    np.testing.assert_allclose(summed, whole.dtms.cov(), rtol=1e-7, atol=1e-10)


@given(st.integers(0, 2**31), st.sampled_from([int, float, str, "category", "string[pyarrow]"]))
def test_row_order_and_ids(seed, dtype):
    rng = np.random.default_rng(seed)
    ids = rng.choice(10**12, 501, replace=False)[PANEL["id"]]
    df = PANEL.assign(id=pd.Series(ids).astype(dtype)).sample(frac=1, random_state=seed)
    assert_same(df.dtms.fit(FORMULA).rewards(NAMES, by="sex"), EXPECTED)


labels = st.text(min_size=1, max_size=6).filter(lambda s: s.strip() and s.isprintable())


@given(
    st.lists(labels, min_size=6, max_size=6, unique_by=tidydtms._core.labels.fold),
    st.permutations(range(3)),
)
def test_labels_and_state_order(names, order):
    df = PANEL.assign(
        state=PANEL["state"].cat.rename_categories(names[:4]).astype(object),
        sex=PANEL["sex"].cat.rename_categories(names[4:]),
    )
    model = df.dtms.fit(FORMULA, states=[names[i] for i in order], absorbing=names[3])
    back = dict(zip(names, ["none", "mild", "severe", "dead", "female", "male"], strict=True))
    got = model.rewards(NAMES, by="sex")
    keys = ["reward", "initial_state", "outcome_state", "sex"]
    got = got.assign(**{key: [back.get(v, v) for v in got[key]] for key in keys[1:]})
    assert_same(EXPECTED[keys].merge(got, on=keys), EXPECTED, rtol=1e-7)


def dictionary(column):
    import pyarrow as pa

    return column.astype(str).astype(pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string())))


TEXT = [object, "string[python]", "string[pyarrow]", "category", dictionary]
NUMERIC = [
    "int8",
    "uint16",
    "float32",
    "Int64",
    "Float64",
    "int64[pyarrow]",
    "double[pyarrow]",
    object,
]


@given(*[st.sampled_from(kinds) for kinds in (TEXT, TEXT, [*NUMERIC, str, "category"], NUMERIC)])
def test_dtypes(state, sex, age, drinks):
    wanted = {"state": state, "sex": sex, "age": age, "drinks": drinks}
    df = PANEL.assign(
        **{
            n: dictionary(PANEL[n]) if t is dictionary else PANEL[n].astype(t)
            for n, t in wanted.items()
        }
    )
    before = df.copy()
    df.dtms.fit(FORMULA, states=["none", "mild", "severe"])
    assert_same(df.dtms.rewards(NAMES, by="sex"), EXPECTED)
    pd.testing.assert_frame_equal(df, before)


@given(st.sampled_from([1 / 12, 0.1, 0.25, 12, 365.25, 1000]), st.sampled_from([-60, 0, 1950]))
def test_unit_and_origin_of_age(unit, shift):
    df = PANEL.assign(age=(PANEL["age"] + shift) * unit)
    got = df.dtms.fit(FORMULA).rewards(NAMES, by="sex")
    got[NUMBERS] = got[NUMBERS].div(np.where(got["reward"] == "stab", 1, unit), axis=0)
    assert_same(got, EXPECTED, rtol=1e-6)
    assert got["age_start"][0] == pytest.approx((50 + shift) * unit)
