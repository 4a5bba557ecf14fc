import pytest
import torch

from sfim_torch.solvers.block_adam import BlockAdam, PowerAdam


@pytest.mark.parametrize(("shape", "signed"), [((5, 3), False), ((2, 7, 3), False), ((3, 2, 4, 2), True)])
def test_the_fused_update_on_the_sphere_is_the_plain_one(shape, signed):
    random = torch.Generator().manual_seed(0)
    start, slopes = (torch.rand(shape, generator=random, dtype=torch.float64) for _ in range(2))
    results = [
        torch.nn.Parameter(start / start.flatten(1).norm(dim=1).view(-1, *[1] * len(shape[1:]))) for _ in range(2)
    ]
    for weights, backend in zip(results, ("fused", "batched"), strict=True):
        optimizer = PowerAdam(weights, 0.1, signed=signed, backend=backend)
        for _ in range(40):
            weights.grad = slopes - 0.5
            optimizer.step()
    torch.testing.assert_close(*results, rtol=0, atol=1e-9)
    assert (results[0] < 0).any() if signed else (results[0] == 0).any()


@pytest.mark.parametrize("backend", ["fused", "batched"])
def test_block_adam_is_adam(backend):
    ours, theirs = (torch.nn.Parameter(torch.linspace(-1, 2, 38).double().view(2, 19)) for _ in range(2))
    optimizers = {ours: BlockAdam([ours], 0.1, lambda: None, backend)}
    optimizers[theirs] = torch.optim.Adam([theirs], 0.1, (0.9, 0.95), eps=1e-12, maximize=True)
    for parameter, optimizer in [*optimizers.items()] * 20:
        parameter.grad = parameter.detach().cos()
        optimizer.step()
    torch.testing.assert_close(ours, theirs)
