import pytest
import torch
from helpers.models import drops_for, small_link

import sfim_torch as sfim
from sfim_torch.link import cost


def limited_to(most, sizes, error):
    def solve(problem, start):
        sizes.append(len(problem.drops))
        if sizes[-1] > most:
            error()
        return sfim.Adam(iterations=5)(problem, start)

    return solve


def out_of_gpu_memory():
    raise torch.OutOfMemoryError("CUDA out of memory")


def out_of_memory_on_windows():
    raise RuntimeError("[enforce fail at alloc_cpu.cpp:121] data. DefaultCPUAllocator: not enough memory: you tried to")


@pytest.mark.parametrize(
    "error", [out_of_gpu_memory, out_of_memory_on_windows, lambda: torch.empty(2**60), lambda: bytearray(2**60)]
)
def test_a_batch_that_runs_out_of_memory_is_halved(error):
    drops = drops_for(small_link(), 11)
    sizes = []
    with pytest.warns(sfim.SfimWarning, match="ran out of memory"):
        design = sfim.optimize(small_link(), drops, solver=limited_to(3, sizes, error))
    assert sizes == [11, 5, 2, 2, 2, 2, 2, 1]
    assert torch.equal(
        design["phase_rad"], sfim.optimize(small_link(), drops, solver=sfim.Adam(iterations=5))["phase_rad"]
    )
    with pytest.raises((MemoryError, RuntimeError)):
        sfim.optimize(small_link(), drops, solver=limited_to(0, sizes, error))


def test_another_error_is_not_tried_again():
    sizes = []
    with pytest.raises(RuntimeError, match="size of tensor"):
        solver = limited_to(0, sizes, lambda: torch.ones(2) + torch.ones(3))
        sfim.optimize(small_link(), drops_for(small_link()), solver=solver)
    assert sizes == [4]


def test_batches_follow_the_free_memory_and_the_paths(monkeypatch):
    model = small_link()
    sizes = {}
    for free, paths in ((0, 6), (10**5, 6), (10**5, 200), (10**9, 200)):
        monkeypatch.setattr(cost, "free_bytes", lambda device, free=free: cost._GPU_WORKSPACE_BYTES + free)
        drops = sfim.sample_drops(12, model.stack.geometry, users=3, fading=sfim.Multipath(paths=paths))
        sfim.optimize(model, drops, solver=limited_to(12, sizes.setdefault((free, paths), []), None))
    nothing, few_paths, many_paths, plenty = (max(values) for values in sizes.values())
    assert 1 == nothing < many_paths < few_paths < plenty == 12


def test_users_ends_that_cannot_fit_are_refused_before_they_are_built(train, monkeypatch):
    monkeypatch.setattr("sfim_torch.machine.usable_bytes", lambda: 8e9)
    with pytest.raises(sfim.SfimError, match="lower link.users, user.nx, user.nz or user.layers$"):
        train("link.users=256", "user.nx=256", "user.nz=256", "user.layers=64", "user.thickness=200")
    with pytest.raises(sfim.SfimError, match="user.layers, since the coupled model solves a dense system"):
        train(
            "physics.model=coupled", "scenario=broadside", "user.nx=44", "user.nz=44", "link.users=8", "user.layers=2"
        )


def test_an_objective_is_tried_without_computing_made_up_rates(monkeypatch):
    monkeypatch.delattr("sfim_torch.operators.receiver.successive_sinrs")
    model = sfim.Uplink(sfim.Stack(sfim.Geometry.regular(layers=0, antennas=5)), precoder="digital")
    assert model.made_up_pass().rates().shape == (2, 5)


def test_a_digital_receiver_for_many_users_takes_about_as_much_as_a_precoder():
    geometry = sfim.Geometry.regular(antennas=128)
    drops = sfim.sample_drops(1, geometry)
    up, down = (kind(sfim.Stack(geometry), precoder="digital").cost(drops) for kind in (sfim.Uplink, sfim.Downlink))
    assert up.candidate_bytes() < 2 * down.candidate_bytes()
