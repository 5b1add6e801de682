"""40 columns of a simulated file of 20,000 rows by 5,000 columns, against the whole file."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from tools import extra_peak, in_fresh_process, report

import tidydtms

WRITERS = {
    "dta": lambda df, path: df.to_stata(path, write_index=False, version=118),
    "parquet": pd.DataFrame.to_parquet,
    "csv": lambda df, path: pyarrow.csv.write_csv(pa.table(df), path),
}


def read(path, columns):
    start = time.perf_counter()
    peak = extra_peak(lambda: tidydtms.read_panel(path, columns=columns))
    return peak, time.perf_counter() - start


def run():
    names = [f"r{wave}v{item}" for wave in range(1, 21) for item in range(250)]
    codes = np.random.default_rng(0).integers(100, size=(20_000, 5000), dtype=np.int32)
    with tempfile.TemporaryDirectory() as folder:
        for kind, write in WRITERS.items():
            path = str(Path(folder, f"wide.{kind}"))
            write(pd.DataFrame(codes, columns=names), path)
            part, seconds = in_fresh_process("wide_file", "read", path, ["r*v7", "r*v8"])
            whole, all_seconds = in_fresh_process("wide_file", "read", path, None)
            note = f"{seconds / all_seconds:.2f} of the time"
            report(f"40 of 5,000 columns, {kind}", part / whole, 0.25, "of the memory", note)
