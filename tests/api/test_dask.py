import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster

import tidydtms.dask
from tests.helpers import assert_same, warns
from tidydtms._core.errors import LIMITS


def check(model, expected):
    assert model.audit().equals(expected.audit())
    for verb in (lambda m: m.coefficients(), lambda m: m.rewards(["lexp", "mdur"], by="sex")):
        assert_same(verb(model), verb(expected), rtol=1e-8, atol=1e-8)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # Dask leaves its sockets to be collected.
@warns("'x' changes within subjects")
def test_two_workers_equal_pandas(df, tmp_path):
    df = df.assign(x=np.random.default_rng(1).normal(size=len(df)), w=1.0 + df["id"] % 3)
    for number in range(4):  # every subject is split across the files
        df.iloc[number::4].to_parquet(tmp_path / f"{number}.parquet")
    calls = [("bs(age, df=4) + sex", {}), ("age + sex + x", {"weights": "w"})]
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        models = [
            dd.read_parquet(tmp_path).dtms.fit(formula, **options) for formula, options in calls
        ]
    for model, (formula, options) in zip(models, calls, strict=True):
        check(pickle.loads(pickle.dumps(model)), df.dtms.fit(formula, **options))


@pytest.mark.parametrize(
    "options",
    [
        {"by": "sex", "formula": "age"},
        {"cluster": "psu", "strata": "stratum"},
        {"cov": "model"},
        {"gaps": "bridge", "step": 1},
    ],
    ids=str,
)
def test_options(df, options):
    df = df.assign(psu=df["id"] % 3, stratum=df["id"] % 7)  # three labels leave partitions empty
    if "gaps" in options:
        df = df[df["age"] % 4 > 0].assign(age=lambda t: t["age"] + t["id"] / 2001)
    options = {"formula": "age + sex", **options}
    ddf = dd.from_pandas(df, npartitions=2 if "gaps" in options else 4)
    with warns(*["no closing rows"] if "gaps" in options else []):
        check(ddf.dtms.fit(**options), df.dtms.fit(**options))


def test_what_is_not_supported_says_so(df):
    ddf = dd.from_pandas(df, npartitions=2)
    model = ddf.dtms.fit()
    for call in (
        model.bootstrap,
        model.to_statsmodels,
        lambda: ddf.dtms.rewards(),
        lambda: ddf.dtms.fit(cluster="age"),
    ):
        with pytest.raises(tidydtms.DtmsError, match="not supported"):
            call()


def test_classes_of_ragged_ages_keep_the_window_of_the_fit(df, monkeypatch):
    monkeypatch.setitem(LIMITS, "intervals", 100)  # more distinct ages are put into classes
    df = df.assign(age=df["age"] + df["id"] / 2001)
    options = {"formula": "age + sex", "initial_ages": (50.4, 57.7)}
    model = dd.from_pandas(df, npartitions=2).dtms.fit(**options)
    check(model, df.dtms.fit(**options))
    with pytest.raises(tidydtms.DtmsError, match="57.2 is not a limit"):
        model.rewards(initial_ages=(50.4, 57.2))
