import numpy as np
import oracle_ends
import pytest
import torch
from helpers.gradients import assert_agree

from sfim_torch.operators.receiver import DigitalReceiver, DirectReceiver


@pytest.mark.parametrize(("shape", "users"), [((2, 3, 2, 3, 4), 2), ((3, 1, 1, 2, 3), 3), ((1, 2, 1, 5, 3), 1)])
def test_the_fused_digital_receiver_is_the_plain_one(shape, users):
    arriving = 3 * torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    arriving[0, ..., 0] = 0
    assert torch.autograd.gradcheck(lambda x: DigitalReceiver(users, 1.3).rates(x, "fused"), arriving.requires_grad_())
    rates = [DigitalReceiver(users, 1.3, 0.2).rates(arriving, backend) for backend in ("fused", "reference")]
    torch.testing.assert_close(*([x, *torch.autograd.grad(x.square().sum(), arriving)] for x in rates))


@pytest.mark.parametrize("backend", ["fused", "reference"])
def test_the_digital_receiver_keeps_a_weak_user_beside_a_strong_one_in_single_precision(backend):
    arriving = torch.randn(5, 1, 1, 4, 3, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    arriving *= torch.tensor([3e3, 1e-3, 1])
    expected = [
        [oracle_ends.user_rate(x[0, 0].numpy(), np.arange(3) == k, False, 0) for k in range(3)] for x in arriving
    ]
    np.testing.assert_allclose(DigitalReceiver(3).rates(arriving.to(torch.complex64), backend), expected, rtol=1e-4)


@pytest.mark.parametrize("shape", [(2, 1, 3, 1, 3), (2, 5, 3, 1, 3), (1, 1, 1, 1, 1)])
def test_the_fused_rates(shape):
    received = 3 * torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(
        lambda x: DirectReceiver(shape[2], 1.3).rates(x, "fused"), received.requires_grad_()
    )
    rates = [DirectReceiver(shape[2], 1.3, 0.2).rates(received, backend) for backend in ("fused", "reference")]
    assert_agree(*([x, *torch.autograd.grad(x.square().sum(), received)] for x in rates), 1e-13)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("scale", [0, 1e-12, 1e-4, 1, 1e6, 1e15, torch.inf, torch.nan])
def test_the_fused_rates_from_silence_to_overflow(dtype, scale):
    arriving = torch.randn(4, 1, 3, 1, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    arriving[0] *= scale
    arriving[1, 0, 0, 0, 0] *= scale  # a signal alone
    arriving[2, 0, 0, 0, 1] *= scale  # an interferer alone
    fused, plain = (DirectReceiver(3).rates(arriving, backend) for backend in ("fused", "reference"))
    assert torch.equal(fused.isfinite(), plain.isfinite())
    finite = plain.isfinite()
    torch.testing.assert_close(fused[finite], plain[finite], rtol=20 * torch.finfo(dtype).eps, atol=0)
