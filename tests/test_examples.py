"""Each example runs, at a small size, and saves its picture."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("script", sorted({path.stem for path in FOLDER.glob("*.py")} - {"common"}))
def test_example(script, tmp_path, monkeypatch):
    picture = tmp_path / "picture.png"
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [script, "--small", "--output", str(picture)])
    runpy.run_path(str(FOLDER / f"{script}.py"), run_name="__main__")
    assert picture.stat().st_size > 5000
