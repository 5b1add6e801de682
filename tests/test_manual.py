"""Every example and every block of Python in the manual runs, without a warning."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCKS = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, capsys):
    """A text block straight after code is that code's real output, and links lead somewhere."""
    text, names = page.read_text(encoding="utf-8"), {}
    for code, output in BLOCKS.findall(text):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not output or printed.split() == output.split()
    for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / link).exists(), link


# Other libraries' notices about each other's future are not ours to mend.
@pytest.mark.filterwarnings("ignore::DeprecationWarning:(seaborn|plotnine|mizani|altair|plotly)")
@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(script, capsys, tmp_path):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "conf_high" in printed or len(list(tmp_path.iterdir())) == 5
    assert "NaN" not in printed
