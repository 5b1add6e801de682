import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import tidydtms

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers inherit this. With BLAS threads of their own they contend, and take twice as long.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Reads a CSV file of real data or reference values, which are not part of the project."""

    def read(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is absent; it is not distributed with the project")
        return pd.read_csv(SHARED / name)

    return read


@pytest.fixture(scope="session")
def _cognition():
    return tidydtms.datasets.cognition(n=2000, rng=1)


@pytest.fixture
def df(_cognition):
    return _cognition.copy()


@pytest.fixture(scope="session")
def model(_cognition):
    return _cognition.copy().dtms.fit("age + I(age**2) + sex + educ + drinks", exit_age=110)
