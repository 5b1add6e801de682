import gc
import pickle
import subprocess
import sys
import weakref

import pandas as pd
import pytest

import tidydtms
from tests.helpers import assert_same


def test_the_fit_belongs_to_one_frame(df):
    model = df.dtms.fit("age + sex")
    assert df.dtms.model is model
    for other in (df.copy(), df[df["id"] > 0]):
        with pytest.raises(tidydtms.DtmsError, match="no fit"):
            other.dtms.model  # noqa: B018
    with pytest.warns(tidydtms.DtmsWarning, match=r"default was fitted: 'age \+ I") as caught:
        assert other.dtms.rewards().equals(other.dtms.rewards())
    assert len(caught) == 1


@pytest.mark.parametrize("dtype", ["category", object, "string[pyarrow]"])
@pytest.mark.parametrize(("column", "value"), [("sex", "male"), ("drinks", 9)])
def test_changed_columns_are_fitted_again(df, dtype, column, value):
    df["sex"] = df["sex"].astype(str).astype(dtype)
    model = df.dtms.fit("age + sex + drinks", exit_age=108)
    df["unused"] = 1
    assert df.dtms.model is model
    df.loc[df["id"] < 200, column] = value
    assert df.dtms.model is not model
    assert_same(df.dtms.rewards(), df.copy().dtms.fit("age + sex + drinks", exit_age=108).rewards())


def test_a_model_neither_keeps_its_frame_nor_changes_with_it(df):
    own = df.copy()
    model, frame = own.dtms.fit("bs(age, df=4) + drinks"), weakref.ref(own)
    before = model.bootstrap(3, rng=1).rewards()
    own.loc[:, "drinks"] = 0
    del own
    gc.collect()
    assert frame() is None
    assert pickle.loads(pickle.dumps(model)).bootstrap(3, rng=1).rewards().equals(before)


def test_a_by_variable_yields_to_result_columns(df):
    table = df.rename(columns={"sex": "group"}).dtms.fit("age + group").rewards(by="group")
    assert table[["group", "group_"]].iloc[0].tolist() == ["group=female", "female"]
    assert table.dtms.contrast("group_")["group"][0] == "group=male - female"


def test_numbers_name_states(df):
    model = df.assign(state=df["state"].cat.codes * 10.0).dtms.fit(absorbing=30)
    table = model.rewards(["tbt", "ncnt10", "ncntAp"], initial={0: 0.5, "10": 0.5})
    assert table["reward"].unique().tolist() == ["lexp", "ncnt[10]", "stab"]
    assert table["outcome_state"].unique().tolist() == ["0", "10", "20", "total"]


def test_users_text_is_escaped(df):
    df["state"] = df["state"].cat.rename_categories({"mild": "<script>"})
    model = df.dtms.fit()
    for html in (model._repr_html_(), model.summary()._repr_html_()):
        assert "&lt;script&gt;" in html
        assert "<script>" not in html
    assert "<script>" in repr(model)


def test_heavy_libraries_load_on_first_use():
    code = [sys.executable, "-c", "import sys, tidydtms; print(*sys.modules)"]
    loaded = subprocess.check_output(code, text=True).split()
    assert {"formulaic", "statsmodels", "matplotlib", "dask"}.isdisjoint(loaded)


def test_cognition_is_seeded_and_reaches_109():
    df = tidydtms.datasets.cognition()
    pd.testing.assert_frame_equal(df, tidydtms.datasets.cognition())
    assert (df["id"].nunique(), df["age"].min(), df["age"].max()) == (5000, 50, 109)
