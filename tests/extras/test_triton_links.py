"""Whole links and runs on the Triton kernels: in the interpreter, or on a GPU if TRITON_INTERPRET is not set."""

import bench_triton
import oracle
import pytest
import torch
from bench_triton import DEVICE


@pytest.mark.parametrize("link", bench_triton.LINKS)
def test_links_agree_with_the_reference(link):
    assert max(bench_triton.errors(link)) < 1e-4


def test_a_step_is_few_operations_and_little_traffic():
    operations, moved = bench_triton.step_traffic("triton", 1)
    assert operations <= 160
    assert moved <= 0.3e6


def test_a_run_from_the_command_line(train):
    small = ("stack.nx=2", "stack.nz=2", "drops.count=2", "solver=adam", "solver.iterations=3")
    ours = train(*small, "physics.backend=triton", f"trainer.accelerator={DEVICE}").design
    oracle.check_design(ours)
    torch.testing.assert_close(ours["rate_bps_hz"], train(*small, out="cpu").design["rate_bps_hz"], rtol=0, atol=1e-3)
