"""Terms mean on the grid what they mean on the data."""

import gc
import weakref

import numpy as np
import pytest

import tidydtms


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "term",
    [
        "drinks >= drinks.median()",
        "drinks > np.quantile(drinks, 0.9)",
        "age < age.mean()",
        "drinks.rank()",
    ],
)
def test_a_term_that_looks_at_other_rows_is_refused(term, seed):
    with pytest.raises(tidydtms.DtmsError, match="depends on the other rows"):
        tidydtms.datasets.cognition(n=400, rng=seed).dtms.fit(f"age + I({term})")


@pytest.mark.parametrize(
    ("term", "plain"),
    [("exp10(drinks / 20)", "I(10 ** (drinks / 20))"), ("I(educ > 'low')", "I(educ != 'low')")],
)
def test_terms_mean_what_they_say(df, term, plain):
    df = df.assign(educ=df["educ"].cat.as_ordered())
    one, other = (df.dtms.fit(f"age + {t}").rewards()["estimate"] for t in (term, plain))
    np.testing.assert_allclose(one, other)


def test_a_function_that_holds_its_frame_does_not_keep_it_alive(df):
    def job():
        frame = df.copy()

        def centred(x):
            return x - frame["drinks"].mean()

        frame.dtms.fit("age + centred(drinks)")
        return weakref.ref(frame)

    reference = job()
    gc.collect()
    assert reference() is None
