"""One result, passed as it is to five plotting libraries. Writes into the current folder."""

import altair as alt
import plotly.express as px
import plotnine as p9
import seaborn as sns

import tidydtms

model = tidydtms.datasets.cognition().dtms.fit("origin * (age + sex + educ + drinks) + I(age**2)")
life = model.rewards("lexp", by="sex").query("initial_state == 'total'")

life.dtms.plot().savefig("tidydtms.png", dpi=200)

sns.catplot(life, x="estimate", y="outcome_state", hue="sex", kind="bar").savefig("seaborn.png")

limits = p9.aes("outcome_state", "estimate", ymin="conf_low", ymax="conf_high", color="sex")
(p9.ggplot(life, limits) + p9.geom_pointrange()).save("plotnine.png", verbose=False)

rules = (
    alt.Chart(life).mark_rule().encode(x="conf_low", x2="conf_high", y="outcome_state", color="sex")
)
rules.save("altair.html")

dots = px.scatter(life, x="estimate", y="outcome_state", color="sex", error_x="std_error")
dots.write_html("plotly.html")
