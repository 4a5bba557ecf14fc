"""The script of `make test-gpu`, on the mock device with interpreted kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run_script(clone, report, *arguments, **variables):
    line = [sys.executable, clone / "tests/gpu/run.py", "--report", report, *arguments]
    return subprocess.run(line, env=os.environ | variables, capture_output=True, text=True)


def test_it_completes_and_writes_what_it_prints(tmp_path):
    result = run_script(ROOT, tmp_path / "report.md", "--small", "--minutes", "60")
    assert result.returncode == 0, result.stdout + result.stderr
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert result.stdout.startswith(report)
    assert "on mock" in report
    assert ", triton 3." in report
    assert report.count("\n## ") == 9
    assert report.count("\n| 2×2, 2 |") == 3
    assert "no time left" not in report
    assert "15 passed, 0 failed" in report


def test_an_error_in_one_kernel_makes_it_fail(tmp_path):
    clone = tmp_path / "clone"
    for folder in ("sfim_torch", "conf", "scripts", "tests"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", clone)
    kernel = clone / "sfim_torch/kernels/gpu/hop_kernels.py"
    kernel.write_text(kernel.read_text(encoding="utf-8").replace("3.0 * far", "2.9 * far"), encoding="utf-8")
    result = run_script(clone, tmp_path / "report.md", "--small", "kernels", "steps")
    assert result.returncode == 1
    failures = [line for line in result.stdout.splitlines() if line.startswith("- FAILED")]
    assert " s: hop, torch.float32" in failures[0]  # the slope is wrong, which a rigid hop does not use
    assert "An Adam step" not in result.stdout


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"MOCK_CUDA_CARDS": "0"}, "there is no GPU"),
        ({"MOCK_CUDA_FAULT": "old driver"}, "is too old"),
        ({}, "TRITON_INTERPRET=1 would keep the kernels off the GPU"),
    ],
)
def test_it_fails_where_it_could_show_nothing(tmp_path, variables, cause):
    result = run_script(ROOT, tmp_path / "report.md", **variables)
    assert result.returncode == 1
    assert cause in result.stderr
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "report.md").exists()


def test_make_takes_the_given_interpreter_and_names_what_that_lacks(tmp_path):
    subprocess.check_call([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"])
    line = ["make", "test-gpu", f"PYTHON={tmp_path}/bare/bin/python"]
    result = subprocess.run(line, cwd=ROOT, env=os.environ | {"PYTHONPATH": ""}, capture_output=True, text=True)
    assert result.returncode
    assert "bare/bin/python lacks torch, lightning, hydra-core" in result.stderr
    assert "Traceback" not in result.stderr
