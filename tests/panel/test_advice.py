"""The warnings about a panel are few, in order of harm, and following them helps."""

import re

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests import designs
from tests.helpers import assert_same, on_dask, panel, warns


def assert_in_order(caught, patterns):
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == len(patterns), messages
    assert all(map(re.search, patterns, messages)), messages


def pasted(warning, pattern=r"these warnings: (.*)$"):
    """The options that a warning offers, as if they were pasted into a call."""
    return eval(f"dict({re.search(pattern, str(warning.message))[1]})")


def life(model):
    return model.rewards().iloc[-1]["estimate"]


@pytest.fixture(scope="module")
def ragged():
    rng = np.random.default_rng(1)
    df = designs.survey(designs.Lives.simulate(2000, rng), rng, missed=0.2)
    return df.assign(state=df["state"].cat.codes + 1).drop(columns="closes")


def test_the_most_harmful_comes_first_and_one_line_settles_all(ragged):
    expected = ["mortality is overstated", "Nobody leaves '3'", "gaps are bridged"]
    with warns(*expected) as caught:
        first = ragged.dtms.audit(step=1)
    assert_in_order(caught, expected)
    options = pasted(caught[-1])
    assert options == {"alive_until": "age", "absorbing": ["3"], "gaps": "bridge"}
    assert ragged.dtms.audit(step=1, **options)["count"].equals(first["count"])


def test_bridging_the_step_and_the_death_rule_are_one_warning():
    df = panel(*["0:a 1.3:a 3.6:a 4.9:a"] * 20, "0:a 2.3:dead", "0:a 1.3:dead")
    expected = ["misstates elapsed time.*deaths='exact' or deaths='wave'.*gaps are bridged"]
    with warns(*expected) as caught:
        df.dtms.audit(step=1)
    assert_in_order(caught, expected)
    options = pasted(caught[0], r"fits, pass (.*)\.$")
    assert list(options) == ["step", "deaths", "gaps"]
    df.dtms.audit(**options)


def test_a_warning_is_given_beside_the_error_that_it_explains():
    with warns("Nobody leaves 'b'"), pytest.raises(tidydtms.DtmsError, match="over the limit"):
        panel("0:a 1:b").dtms.audit(step=1e-9, gaps="bridge")


@pytest.mark.parametrize("code", [0, "censored"])
def test_a_code_for_censoring_leads_to_unknown(df, code):
    state = (df["state"].cat.codes + 1).astype(object)
    coded = df.assign(state=state.mask(~df["id"].duplicated(keep="last") & (state != 4), code))
    expected = [rf"mortality is overstated: pass unknown={code!r}, absorbing=\['4'\] for"]
    with warns(*expected) as caught:
        coded.dtms.fit("origin * age")
    assert_in_order(caught, expected)
    model = coded.dtms.fit("origin * age", **pasted(caught[0], "pass (.*) for people"))
    assert life(model) == pytest.approx(life(df.dtms.fit("origin * age")), abs=0.1)
    with warns(r"Nobody leaves '4'.*absorbing=\['4'\] to confirm"):
        coded.dtms.audit(unknown=code)


def test_spells_ask_once_about_their_absorbing_states():
    spells = pd.DataFrame({"id": [1, 2], "start": 0, "end": [2, 3], "state": 1, "to": [3, None]})
    with warns("Nobody leaves '3'") as caught:
        df = tidydtms.from_spells(spells, step=1, destination="to")
        df.dtms.audit()
    assert len(caught) == 1
    tidydtms.from_spells(spells, step=1, destination="to", absorbing=3).dtms.audit()
    with warns("Nobody leaves '4'"):
        df.assign(state=df["state"].replace(3, 4)).dtms.audit()
    with warns("Nobody leaves '0'.*missing in column 'to'"):
        tidydtms.from_spells(spells.fillna(0), step=1, destination="to")


def test_prevalence_needs_no_absorbing_state(df):
    alive = df[df["state"] != "dead"]
    assert_same(alive.dtms.prevalence(), alive.dtms.prevalence(absorbing=[]))


def test_weights_of_0_at_random_are_no_warning(df):
    for seed in range(5):
        kept = np.random.default_rng(seed).random(len(df)) > 0.37 + seed / 10
        df.assign(w=kept * 1).dtms.fit("age", weights="w")


def test_the_order_is_the_same_on_dask(ragged):
    expected = ["mortality is overstated", "Nobody leaves '3'", "gaps are bridged"]
    with warns(*expected) as caught:
        on_dask(ragged).dtms.fit("age", step=1)
    assert_in_order(caught, expected)
