"""How often `anova` and `markov_test` reject a true null at 5%, on 1,000 simulated panels a design."""

import sys
from pathlib import Path

from tqdm import trange

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.coverage_study import check_study


def run():
    print((100 * check_study(1000, trange)).round(1).to_string())
