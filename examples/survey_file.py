"""From a survey's own wide Stata file to a figure. The file is simulated first."""

import numpy as np
import pandas as pd

import tidydtms


def simulate_survey(path: str) -> pd.DataFrame:
    """Write interviews on birthdays as a survey would store them, and return the clean long panel."""
    rng = np.random.default_rng(0)
    clean = tidydtms.datasets.cognition(n=2000)[["id", "age", "state", "sex"]]
    people = clean.drop_duplicates("id").set_index("id")[["sex"]]
    people["born"] = pd.Timestamp("1930") + pd.to_timedelta(rng.integers(7000, size=2000), "D")
    people["weight"] = rng.uniform(0.5, 2, size=2000)
    clean = clean.join(people[["born", "weight"]], on="id")

    dead = clean["state"] == "dead"
    days = ((clean["age"] - dead * rng.uniform(0.01, 0.99, len(clean))) * 365.25).round()
    refused = ~dead & (rng.random(len(clean)) < 0.03)
    clean = clean.assign(
        age=clean["age"].mask(dead, days / 365.25), state=clean["state"].mask(refused)
    )
    coded = clean.assign(
        date=clean["born"] + pd.to_timedelta(days, "D"),
        cog=(clean["state"].cat.codes + 1).mask(refused, -9),
        wave=clean.groupby("id").cumcount() + 1,
    )
    people["died"] = coded[dead].set_index("id")["date"]
    people["traced"] = coded.groupby("id")["date"].max()
    for wave, rows in coded[~dead].set_index("id").groupby("wave"):
        people[f"r{wave}date"], people[f"r{wave}cog"] = rows["date"], rows["cog"]
    labels = {1: "none", 2: "mild", 3: "severe", -9: "refused"}
    people.to_stata(path, value_labels=dict.fromkeys(people.filter(like="cog"), labels))
    return clean.drop(columns="born").assign(
        alive_until=clean.groupby("id")["age"].transform("max")
    )


clean = simulate_survey("survey.dta")

person = ["id", "sex", "weight", "born", "died", "traced"]
wide = tidydtms.read_panel("survey.dta", columns=[*person, "r*date", "r*cog"])
df = tidydtms.from_wide(wide, {"age": "r{wave}date", "state": "r{wave}cog"})
dates = {"birth": "born", "death_age": "died", "alive_until": "traced", "step": 1}
df.dtms.fit("origin * (age + sex)", missing="refused", weights="weight", gaps="bridge", **dates)
life = df.dtms.rewards("lexp", by="sex").query("initial_state == 'total'")
life.dtms.plot().savefig("survey.png")
