"""The wording of errors and warnings: each names the cause and the way out."""

import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.helpers import panel, warns


def fit(df, *args, **options):
    return df.dtms.fit(*args, **options)


def relabel(df, **names):
    return df.assign(state=df["state"].cat.rename_categories(names))


ERRORS = {
    "column 'age'.*Did you mean 'agee'.*`age=`": lambda df: fit(df.rename(columns={"age": "agee"})),
    "column in the formula: 'sx'. Did you mean 'sex'": lambda df: fit(df, "age + sx"),
    "reward 'lexpp'. Did you mean 'lexp'.*'mdur'": lambda df: fit(df).rewards("lexpp"),
    "'sever'. Did you mean 'severe'.*'none', 'mild'": lambda df: fit(df).rewards("ncnt[sever]"),
    "level of 'sex': 'mael'. Did you mean 'male'": lambda df: fit(df, "sex").rewards(
        at={"sex": "mael"}
    ),
    "level of 'sex': 'x'.*'female', 'male'": lambda df: (
        fit(df, "age + sex").rewards(by="sex").dtms.contrast("sex", "x", "male")
    ),
    "`by`: 'educ'.*not in the model": lambda df: fit(df, "sex").rewards(by="educ"),
    "`at`: 'educ'.*not in the model": lambda df: fit(df, "sex").rewards(at={"educ": "low"}),
    "option 'exit_ag'. Did you mean 'exit_age'": lambda df: fit(df).rewards(exit_ag=90),
    "two living states at one age .id 1; first at age 1": lambda _: fit(
        panel("0:a 1:a 1:b 2:a 3:dead")
    ),
    "life after absorption.*id 1.*`absorbing`": lambda _: fit(panel("0:a 1:dead 2:a")),
    "differ in column 'drinks'": lambda df: fit(
        pd.concat([df, df[:1].assign(drinks=99)]), "drinks"
    ),
    "called 'total'.*Rename": lambda df: fit(relabel(df, mild="total")),
    "'age' holds dates.*365.25": lambda df: fit(df.assign(age=pd.to_datetime(df["age"], unit="D"))),
    "'age' holds values that are not numbers: '90[+]'": lambda df: fit(
        df.assign(age=df["age"].astype(str).replace("90", "90+"))
    ),
    "'w' has negative weights.*id 1": lambda df: fit(df.assign(w=-1), weights="w"),
    "nothing to fit: no subject": lambda df: fit(df.drop_duplicates("id")),
    "nothing to fit: no subject has two": lambda df: fit(df[:0]),
    "nothing to fit: every pair": lambda df: fit(df.assign(x=np.nan), "x"),
    "collinear: 'twice' can be computed from 'drinks'": lambda df: fit(
        df.assign(twice=2 * df["drinks"]), "drinks + twice"
    ),
    "'sex' is 'male' in every transition": lambda df: fit(df[df["sex"] == "male"], "sex"),
    r"as plain `age`. Write I\(age\*\*2\)": lambda df: fit(df, "age + age^2"),
    r"reads `age\^2` and `age\*\*2`": lambda df: fit(df, "age + age**2"),
    r"Write I\(age\*\*3\)": lambda df: fit(df, "I(age^3)"),
    "depends on the other rows": lambda df: fit(df, "I(age - age.mean())"),
    r"'log\(drinks\)' is not a finite number at drinks=0": lambda df: fit(df, "log(drinks)"),
    "one right-hand side": lambda df: fit(df, "state ~ age"),
    "wrong with `weights`": lambda df: fit(df, weights="drinks", cov="model"),
    "Stratum '1' of 's' has only one cluster": lambda df: fit(
        df.assign(s=df["id"].clip(upper=2)), strata="s"
    ),
    "at least two clusters.*cov='model'": lambda _: fit(panel("0:a 1:a 2:dead"), "1"),
    "holds as single steps: none -> mild": lambda df: fit(df, forbid=[("none", "mild")]),
    "No usable transition starts in 'dead'": lambda df: fit(df, absorbing=[]),
    "cannot bridge": lambda df: fit(df, method="counts", gaps="bridge"),
    "cannot express a model with `weights`": lambda df: fit(df, weights="drinks").to_statsmodels(),
    "60.5 in `age_ranges` is not on the grid.*60 and 61": lambda df: fit(df).rewards(
        age_ranges=[50, 60.5]
    ),
    "not on the grid.*Use 90 or 91": lambda df: fit(df, exit_age=90.5),
    "`initial` shares must.*sum 0.5": lambda df: fit(df).rewards(initial={"none": 0.5}),
    "`discount` applies to additive rewards, not to 'mdur'": lambda df: fit(df).rewards(
        "mdur", discount=0.03
    ),
    "mixes living and absorbing": lambda df: fit(df).rewards(pool={"x": ["severe", "dead"]}),
    "`level` is a confidence level": lambda df: fit(df).rewards(level=95),
    "take no option 'by'": lambda df: fit(df).chain().rewards(by="sex"),
}

WARNINGS = {
    "DataWarning.*dropped for a missing value.*'drinks'": lambda df: fit(
        df.assign(drinks=df["drinks"].mask(df["id"] < 9)), "drinks"
    ),
    "DataWarning.*dropped for a missing value.*'w'": lambda df: fit(
        df.assign(w=df["id"].mask(df["id"] < 9)), weights="w"
    ),
    "DataWarning.*1 row is an exact duplicate": lambda df: fit(pd.concat([df, df[:1]])),
    "DataWarning.*3 rows are exact duplicates": lambda df: fit(pd.concat([df, df[:3]])),
    "DataWarning.*deaths are left out.*gaps='bridge'": lambda df: fit(
        df[df["age"] % 5 > 0], gaps="drop", deaths="wave"
    ),
    "DataWarning.*gaps are bridged.*gaps='bridge' to confirm": lambda df: fit(
        df[df["age"] % 5 > 0], deaths="wave"
    ),
    "GridWarning.*well beyond the observed ages.*`base_age`": lambda df: fit(df).rewards(
        base_age=20, initial="none"
    ),
    "GridWarning.*still be alive at 80.*close='stop'": lambda df: fit(df).rewards(exit_age=80),
    "DataWarning.*case or spaces.*' Mild' into 'mild'": lambda df: fit(
        df.assign(
            state=df["state"].astype(str).mask((df["id"] < 99) & (df["state"] == "mild"), " Mild")
        )
    ),
    r"DataWarning.*Nobody leaves 'gone'.*absorbing=\['gone'\]": lambda df: fit(
        relabel(df, dead="gone")
    ),
    r"DataWarning.*No absorbing state.*absorbing=\[\]": lambda df: fit(df[df["state"] != "dead"]),
    "GridWarning.*misstates elapsed time by -9.1%.*`step`": lambda df: fit(
        df.assign(age=df["age"] * 1.1), step=1
    ),
    "DataWarning.*mortality is overstated.*`unknown`": lambda df: fit(
        df.assign(age=df["age"] + (df["state"] == "dead") * (df["id"] % 9)),
        gaps="bridge",
        deaths="wave",
    ),
    "FitWarning.*fewer than 50 transitions.*`initial_ages`": lambda df: fit(df).rewards(
        initial_ages=(108, 110)
    ),
    "GridWarning.*not the length of an episode. Use `from_age`": lambda df: fit(df).rewards(
        "mdur", age_ranges=[60, 70]
    ),
    "DataWarning.*Column 'origin' is hidden": lambda df: fit(df.assign(origin="abroad")),
    "DataWarning.*Column 'age' is hidden": lambda df: fit(df.assign(time=df["age"]), age="time"),
    "FitWarning.*borrow the shares of the nearest age": lambda df: fit(
        df[df["age"] != 70], method="counts", deaths="wave"
    ).rewards(),
    "DataWarning.*'square' is a function of age": lambda df: fit(
        df.assign(square=df["age"] ** 2), "age + square"
    ).rewards(close="stop"),
    "DataWarning.*numbers as text": lambda df: fit(
        df.assign(drinks=(df["drinks"] // 5).astype(str)), "drinks"
    ),
    "InferenceWarning.*only 2 clusters": lambda df: fit(df, cluster="sex"),
    "DataWarning.*every age without a row counts as 0": lambda df: fit(df).rewards(
        tidydtms.time_value(pd.DataFrame({"state": ["mild"], "age": 50, "value": 1}))
    ),
}

LIMITS = {
    "states are over the limit of 50": lambda df: fit(df.assign(state=df.index % 51)),
    "intervals are over the limit of 2,400. Narrow": lambda df: fit(df).rewards(exit_age=1e12),
    "intervals are over the limit of 2,400. That is": lambda df: fit(df, step=1e-9),
    "intervals are over the limit of 2,400. Ages": lambda df: fit(
        df, step=0.01, gaps="bridge", deaths="wave"
    ),
    "parameters are over the limit of 10,000": lambda df: fit(
        df.assign(x="x" + df.index.astype(str)), "x"
    ),
    "groups are over the limit of 10,000": lambda df: fit(df, "drinks + id").rewards(
        by={"drinks": range(5000), "id": range(5000)}
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(df, message):
    with pytest.raises(tidydtms.DtmsError, match=message):
        ERRORS[message](df)


@pytest.mark.parametrize("message", WARNINGS)
def test_warnings(df, message):
    with warns(message) as caught:
        WARNINGS[message](df)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("message", LIMITS)
def test_limits_are_refused_before_any_large_allocation(df, model, message):
    tracemalloc.start()
    try:
        with pytest.raises(tidydtms.DtmsError, match=message):
            LIMITS[message](df)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_no_convergence(df, monkeypatch):
    monkeypatch.setattr("tidydtms._models.solver._ITERATIONS", 2)
    with pytest.raises(tidydtms.DtmsError, match="did not converge.*fewer terms"):
        fit(df)


def test_one_kind_of_warning_can_be_accepted_and_the_rest_heard(df):
    with warns("DataWarning: 3 rows are exact duplicates"):
        warnings.simplefilter("ignore", tidydtms.GridWarning)
        fit(pd.concat([df, df[:3]])).rewards(exit_age=80)


def test_every_warning_has_one_of_the_four_classes():
    kinds = {kind.__name__ for kind in tidydtms.DtmsWarning.__subclasses__()}
    assert kinds == {"DataWarning", "FitWarning", "GridWarning", "InferenceWarning"}
    sources = (p.read_text(encoding="utf-8") for p in Path(tidydtms.__file__).parent.rglob("*.py"))
    used = re.findall(r"^ +warn\(\s*(\w+)", "".join(sources), re.MULTILINE)
    assert set(used) == kinds


def test_clean_data_gives_no_warning():
    with warns() as caught:
        fit(tidydtms.datasets.cognition(), "age + sex * educ").rewards(
            ["mdur", "mafn"], by=["sex", "educ"]
        )
    assert not caught
