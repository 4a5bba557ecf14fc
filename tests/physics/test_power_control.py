import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from sfim_torch.physics.power_control import least_power


def channel(seed, users, antennas, drops=1, scale=30.0):
    parts = np.random.default_rng(seed).normal(0, scale, (2, drops, users, antennas))
    return torch.from_numpy(parts[0] + 1j * parts[1])


def sinrs(h, w):
    """For NumPy's `h` [K, M] and a beam in each row of `w`."""
    power = abs(h @ w.T) ** 2
    return power.diagonal() / (power.sum(1) - power.diagonal() + 1)


def solved(h, sinr, digital):
    beams, amplitudes, _ = least_power(h, sinr, digital=digital)
    return (beams * amplitudes[..., None]).detach().numpy()


@pytest.mark.parametrize("seed", range(6))
def test_the_beams_are_those_of_a_general_optimizer(seed):
    users = 2 + seed % 2
    antennas = 3 + seed % 3
    sinr = 0.3 * 2**seed
    h = channel(seed, users, antennas)
    ours = solved(h, sinr, True)[0]
    h = h[0].numpy()

    def beams(x):
        return x.view(complex).reshape(users, antennas) / 30

    floors = {"type": "ineq", "fun": lambda x: np.log(sinrs(h, beams(x.copy())) / sinr)}
    start = (90 * sinr**0.5 * np.linalg.pinv(h).T).copy().view(float).ravel()
    best = minimize(lambda x: x @ x, start, constraints=floors, method="SLSQP", options={"ftol": 1e-12, "maxiter": 500})
    assert sinrs(h, ours) == pytest.approx(sinr, rel=1e-9)
    assert (abs(ours) ** 2).sum() == pytest.approx(best.fun / 900, rel=1e-5)


def test_direct_powers_solve_the_linear_system_exactly_where_it_has_a_positive_solution():
    h = channel(0, 3, 3, drops=200, scale=2.0)
    sinr = 0.3
    feasible = 0
    for own, w in zip(h.numpy(), solved(h, sinr, False), strict=True):
        g = abs(own) ** 2
        powers = np.linalg.solve(np.where(np.eye(3), g / sinr, -g), np.ones(3))
        if powers.min() > 0 and powers.sum() <= 1:
            feasible += 1
            assert abs(w.diagonal()) ** 2 == pytest.approx(powers, rel=1e-9)
        else:  # the highest common SINR is one over a Perron root
            highest = 1 / abs(np.linalg.eigvals((g * (1 - np.eye(3)) + 1) / g.diagonal()[:, None])).max()
            assert (abs(w) ** 2).sum() == pytest.approx(1)
            assert sinrs(own, w) == pytest.approx(highest, rel=1e-3)
    assert 40 < feasible < 160


@pytest.mark.parametrize(("digital", "antennas"), [(True, 5), (False, 3)])
def test_the_least_power_has_its_true_gradient(digital, antennas):
    h = (channel(1, 3, antennas, drops=2, scale=3.0) + 30 * torch.eye(3, antennas)).requires_grad_()
    assert torch.autograd.gradcheck(lambda h: least_power(h, 2.0, digital=digital).amplitudes.square().sum(1) * 1e3, h)
