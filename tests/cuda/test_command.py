"""``python -m torchot``, with ``--check`` and ``--compile``."""

import pytest

from tests.cuda.test_first_use import spoil
from tests.standin import simulated_gpu
from torchot.__main__ import main
from torchot._backends.cuda import report


def test_the_check_passes_on_sound_kernels(capsys):
    with simulated_gpu(80, checks_first_use=True):
        status = main(["--check"])
    text = capsys.readouterr().out
    assert status == 0 and f"{len(report.CASES)} of {len(report.CASES)} cases passed" in text, text
    assert "sm_80, 2 processors" in text and "NVRTC 13" in text and len(text.splitlines()) < 25


def test_the_check_names_each_fault_and_goes_on(capsys, monkeypatch):
    names = ["a stored cost with long rows", "a grid", "a large solve of a matrix"]
    monkeypatch.setattr(report, "CASES", {name: report.CASES[name] for name in names})
    with simulated_gpu(80, checks_first_use=True) as gpu:
        gpu.rewrite_ptx = spoil("sweep_rows")
        assert main(["--check", "cuda:0"]) == 1
    text = capsys.readouterr().out
    assert f"FAILED  {names[0]}\n          the sweep's softmin differs" in text
    assert "ok      a grid" in text and f"FAILED  {names[2]}" in text and "1 of 3 cases passed" in text


def test_the_check_says_why_a_device_has_no_kernels(capsys):
    with simulated_gpu(70):
        assert [main(["--check"]), main(["--check", "cuda:1"])] == [1, 1]
    text = capsys.readouterr().out
    assert "has dropped sm_70" in text and "does not find that device" in text


@pytest.mark.parametrize("arguments", [["--compile", "8.6"], ["--compile"], ["--check", "cpu"]], ids=" ".join)
def test_a_bad_argument_is_named(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert f"argument {arguments[0]}" in capsys.readouterr().err


def test_compiling_fails_aloud_where_nothing_can_be_stored(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHOT_CACHE_DIR", str(tmp_path / "file"))
    assert [main(["--compile", "sm_86"]), main(["--compile", "sm_61"])] == [1, 1]
    text = capsys.readouterr().err
    assert "set TORCHOT_CACHE_DIR" in text and "need sm_70 or later" in text
