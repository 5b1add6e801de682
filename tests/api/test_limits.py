"""Work that cannot fit in memory is refused before it begins."""

import numpy as np
import pandas as pd
import pytest

import tidydtms

SPELLS = pd.DataFrame({"id": range(100_000), "start": 0, "end": 100, "state": "well", "to": "dead"})
TOO_LARGE = {
    "rows of contrasts": lambda m: m.rewards(by={"drinks": list(range(600))}).dtms.contrast(
        "drinks"
    ),
    "rows of a covariance": lambda m: m.probabilities(by={"drinks": list(range(30))}).dtms.cov(),
    "rows of a panel.*Simulate": lambda m: m.simulate(10**7),
    "rows of a panel.*`step`": lambda m: tidydtms.from_spells(
        SPELLS, step=1 / 12, destination="to"
    ),
    "replicates are over": lambda m: m.bootstrap(10**9, method="normal"),
}


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_too_much_work_is_refused(df, cause):
    with pytest.raises(tidydtms.DtmsError, match=cause):
        TOO_LARGE[cause](df.dtms.fit("age + drinks"))


def test_categories_of_a_continuous_expression_are_refused():
    df = tidydtms.datasets.cognition(n=3000)
    with pytest.raises(tidydtms.DtmsError, match="over the limit.*round the values"):
        df.assign(x=np.random.default_rng(0).random(len(df))).dtms.fit("age + C(x * 100)")
