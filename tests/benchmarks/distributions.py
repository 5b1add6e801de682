"""Distributions with errors on a fine grid: how their time and memory grow with the steps."""

import tracemalloc

from tools import best_times, report

import tidydtms

JOBS = {
    "time in state": {"kind": "time_in_state"},
    "time in state, timing=0.25": {"kind": "time_in_state", "timing": 0.25},
    "episodes": {"kind": "episodes"},
    "age at last exit": {"kind": "last_exit"},
}


def peak(job):
    """The most bytes that a job allocates at once. On a yearly grid they are too few to be seen in
    the resident memory."""
    tracemalloc.start()
    job()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


def run():
    df = tidydtms.datasets.cognition(n=2000)
    chains = [df.dtms.fit("age + sex", step=step, exit_age=110).chain() for step in (1, 0.1)]
    for name, options in JOBS.items():
        jobs = [lambda c=chain, o=options: c.distribution(**o) for chain in chains]
        yearly, fine = map(peak, jobs)
        note = f"{fine / 1e6:.0f} MB"
        report(f"{name}: ten times the steps", fine / yearly, 12, "times the memory", note)
        # A sum has ten times the values, and each is carried through ten times the steps.
        target = 12 if options["kind"] == "last_exit" else 100
        yearly, fine = best_times(*jobs, repeats=2)
        report("the same", fine / yearly, target, "times the time", f"{fine:.2f} s")
