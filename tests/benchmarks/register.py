"""100 million simulated rows in Parquet, fitted by two Dask workers with 3 GB each."""

import resource
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from tools import register, report
from tqdm import trange

import tidydtms.dask  # noqa: F401

ROWS_A_FILE = 1_000_000


def write(folder, files):
    """Each subject's rows are split between two files."""
    for pair in trange(files // 2, desc="writing", unit="pair of files"):
        df = register(2 * ROWS_A_FILE, first_id=pair * 2 * ROWS_A_FILE, rng=pair)
        for half in (0, 1):
            df.iloc[half::2].to_parquet(Path(folder, f"{half}-{pair:03}.parquet"), index=False)


def peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run(files=100):
    with tempfile.TemporaryDirectory() as folder:
        write(folder, files)
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="3GB",
            host="127.0.0.1",
            dashboard_address=None,
        )
        with cluster, Client(cluster) as client:
            start = time.perf_counter()
            model = dd.read_parquet(folder).dtms.fit("age + I(age**2) + sex")
            seconds, peaks = time.perf_counter() - start, client.run(peak)
    rows = model.audit()["count"][0]
    report(f"{rows:,} rows, {model.nobs:,} transitions, on Dask", seconds, unit="seconds")
    report("  peak memory of a worker", np.max(list(peaks.values())) / 1e9, 3, "GB")
    print(model.rewards(by="sex").query("initial_state == 'total'").to_string())
