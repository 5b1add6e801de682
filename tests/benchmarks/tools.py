"""What the benchmarks share: data, timing, and peak memory in a fresh process."""

import gc
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import tidydtms

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"


def best_times(*jobs, repeats=7):
    """The least time of each job. They take turns, so that all see the same machine."""
    times = np.full(len(jobs), np.inf)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            gc.collect()
            time.sleep(0.15)  # lets the previous job's BLAS threads stop spinning
            start = time.perf_counter()
            job()
            times[i] = min(times[i], time.perf_counter() - start)
    return times


def work_panel():
    """The work data of R dtms or, without it, a simulated panel of as many transitions."""
    if (SHARED / "work.csv.gz").exists():
        return pd.read_csv(SHARED / "work.csv.gz").rename(columns=str.lower), "the work data"
    df = tidydtms.datasets.cognition(n=9550)
    df = df.assign(gender=df["sex"].cat.codes.astype(int), state=df["state"].astype(str))
    return df[["id", "gender", "age", "state"]], "simulated data"


def register(rows, first_id=0, rng=0):
    """A simulated panel of `rows` rows, sorted by id: id, age, state, sex."""
    df = tidydtms.datasets.cognition(n=rows // 11, rng=rng).iloc[:rows]
    return df.assign(id=df["id"] + first_id)[["id", "age", "state", "sex"]].copy()


def _status(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def extra_peak(job):
    """The bytes by which a job raises the resident memory at its peak; NaN except on Linux."""
    if sys.platform != "linux":
        job()
        return np.nan
    import ctypes

    import pyarrow

    gc.collect()
    pyarrow.default_memory_pool().release_unused()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    job()
    return _status("VmHWM") - before


def in_fresh_process(module, function, *args):
    """The result, which must be JSON, of a function of one of these modules."""
    code = f"import json, {module}; print(json.dumps({module}.{function}(*{args!r})))"
    command = [sys.executable, "-W", "ignore", "-c", code]
    done = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def report(job, figure, target=None, unit="", note=""):
    verdict = (
        "" if target is None else f"target {target:g}: {'met' if figure <= target else 'MISSED'}"
    )
    print(f"{job:<62}{figure:8.3g} {unit:<16}{verdict:<20}{note}", flush=True)
