"""`optimize` on systems whose best values are known."""

import math

import oracle
import pytest
import torch
from helpers.own_systems import Nearest, Restated, small_setup
from torch import nn

import sfim_torch as sfim

SHORT = sfim.Search(iterations=60)


def in_ball(points):
    return points / points.norm(dim=1, keepdim=True).clamp(min=1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("solver", [sfim.Search(iterations=300), sfim.Adam(iterations=200)], ids=["search", "adam"])
def test_own_parameters_reach_the_best_point_within_their_limits(solver, dtype):
    system = Nearest(dtype=dtype)
    wanted = system.sample(5, 0)
    solution = sfim.optimize(system, wanted, solver=solver)
    torch.testing.assert_close(system.point.detach(), in_ball(wanted), rtol=0, atol=0.02)
    torch.testing.assert_close(solution["value"].float(), system(wanted)["value"].detach())


def test_a_floor_holds_and_an_objective_asks_for_quantities_by_name():
    system = Nearest(size=2)
    system.floors = {"first": 0.6}
    wanted = torch.tensor([[-1.0, 3.0], [0.7, 0.1]])
    solver = sfim.Search(iterations=400)
    solution = sfim.optimize(system, wanted, solver=solver, objective=lambda value: 3 * value)
    torch.testing.assert_close(system.point.detach(), torch.tensor([[0.6, 0.8], [0.7, 0.1]]), rtol=0, atol=0.03)
    assert (solution["first"] >= 0.6).all()
    torch.testing.assert_close(solution.objective, 3 * solution["value"])


def test_a_floor_that_is_out_of_reach_is_reported():
    system = Nearest()
    system.floors = {"first": 2}
    with pytest.warns(sfim.SfimWarning, match="2 of 2 drops miss the floor of 2 on first"):
        sfim.optimize(system, system.sample(2, 0), solver=sfim.Adam(iterations=5))


@pytest.mark.slow
def test_a_shared_parameter_is_the_mean_of_the_training_data():
    system = Nearest(size=2)
    pool = 0.2 * system.sample(2000, 1)
    solution = sfim.optimize(system, system.sample(3, 0), shared=["point"], training_drops=pool)
    torch.testing.assert_close(solution.parameters["point"].float(), pool.mean(0).expand(3, 2), rtol=0, atol=0.03)
    assert solution.shared == ("point",)


@pytest.mark.slow
def test_shared_parts_serve_new_drops_and_the_rest_is_solved_again():
    system = Restated(small_setup())
    quick = sfim.Adam(iterations=20)
    trained = sfim.optimize(
        system, system.sample(2, 0), solver=quick, shared=["offsets"], training_drops=system.sample(8, 1)
    )
    applied = sfim.apply_shared(trained, system.sample(3, 2), system=Restated(small_setup()), solver=quick)
    stack = applied.stacks["stack"]
    torch.testing.assert_close(stack["offset_m"], trained.stacks["stack"]["offset_m"][:1].expand(3, -1, -1))
    assert (stack["phase_rad"][0] - stack["phase_rad"][1]).abs().max() > 0.1
    with pytest.raises(sfim.SfimError, match="a Solution and its system go together"):
        sfim.apply_shared(trained, system.sample(3, 2))


def test_a_second_solve_starts_where_the_first_did():
    system = Restated(small_setup())
    first = sfim.optimize(system, system.sample(2, 0), solver=SHORT)
    sfim.optimize(system, system.sample(3, 1), solver=sfim.Adam(iterations=3))
    assert sfim.optimize(system, system.sample(2, 0), solver=SHORT) == first


def test_no_drop_ends_below_its_warm_start():
    system = Restated(small_setup())
    drops = system.sample(3, 0)
    first = sfim.optimize(system, drops, solver=SHORT)
    second = sfim.optimize(system, drops, solver=sfim.Adam(iterations=2), warm_start=first)
    assert (second.objective > first.objective - 1e-4).all()


def test_search_switches_off_a_user_whom_no_gradient_would():
    """Two users on one channel. Equal powers are a stationary point, and serving one alone is best."""

    class OneChannel(sfim.System):
        def __init__(self):
            super().__init__()
            self.logits = nn.Parameter(torch.zeros(1, 2))

        def forward(self, snr):
            powers = snr[:, None] * self.logits.softmax(1)
            return {"rates": (1 + powers / (1 + powers.flip(1))).log2()}

    snr = torch.tensor([100.0, 1000.0])
    rates = sfim.optimize(OneChannel(), snr, solver=SHORT)["rates"]
    torch.testing.assert_close(rates.sum(1).float(), (1 + snr).log2(), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "overrides",
    [
        "hardware.phase_bits=2 hardware.offset_levels=5 hardware.max_step=0.25 hardware.insertion_loss_db=1",
        "architecture=dsim hardware.min_clearance=1.8",
        "physics.model=coupled scenario=broadside",
    ],
)
def test_the_stored_stack_keeps_its_limits_and_gives_the_rates_in_the_independent_model(overrides):
    setup = small_setup(*overrides.split())
    system = Restated(setup)
    drops = system.sample(2, 0)
    solution = sfim.optimize(system, drops, solver=sfim.Search(iterations=20))
    budget_w = 10 ** (setup.power_dbm / 10 - 3)
    link = {"power_w": budget_w * solution.parameters["amplitudes"] ** 2, "rate_bps_hz": solution["rates"]}
    link |= {"max_power_w": budget_w, "noise_w": 10 ** (setup.noise_dbm / 10 - 3), "format_version": 2}
    oracle.check_design(sfim.Design(oracle.fields_of({**solution.stacks["stack"], **drops.tensors(), **link})))


def test_a_link_inside_a_system_keeps_its_power_budget():
    class Wrapped(sfim.System):
        def __init__(self):
            super().__init__()
            self.link = sfim.Downlink(small_setup().stack(), power_dbm=40)

        def forward(self, drops):
            return {"rates": self.link(drops)}

    system = Wrapped()
    drops = small_setup().drops(3, 0, system.link.stack.geometry)
    solution = sfim.optimize(system, drops, solver=SHORT)
    design = sfim.capture(system.link, drops)
    oracle.check_design(design)
    torch.testing.assert_close(solution["rates"], design["rate_bps_hz"], rtol=0, atol=1e-4)


def test_data_may_nest_and_a_fixed_parameter_stays():
    class Nested(Nearest):
        def __init__(self):
            super().__init__()
            self.shift = nn.Parameter(torch.tensor(0.25), requires_grad=False)

        def forward(self, data):
            return super().forward(data["parts"][0] + data["parts"][1] + self.shift)

    system = Nested()
    data = {"parts": (torch.zeros(2, 3), torch.tensor([[0.1, 0.2, -0.5], [0, 0, 0]]).numpy())}
    sfim.optimize(system, data, solver=sfim.Adam(iterations=200))
    torch.testing.assert_close(system.point.detach(), torch.from_numpy(data["parts"][1]) + 0.25, rtol=0, atol=0.01)
    assert system.shift == 0.25


def test_a_drop_that_goes_non_finite_spoils_no_other():
    system = Nearest()
    wanted = system.sample(3, 0)
    wanted[1] = math.nan
    with pytest.warns(sfim.SfimWarning, match=r"1 of 3 drops went non-finite \(1\)"):
        sfim.optimize(system, wanted, solver=sfim.Adam(iterations=200))
    torch.testing.assert_close(system.point.detach()[::2], in_ball(wanted)[::2], rtol=0, atol=0.02)


@pytest.mark.slow
def test_a_restated_downlink_reaches_the_built_in_ones_rate():
    system = Restated(sfim.Setup())
    drops = system.sample(16, 5)
    built_in = sfim.optimize(sfim.Downlink(sfim.Stack(system.stack.geometry)), drops)["rate_bps_hz"].sum()
    assert sfim.optimize(system, drops)["rates"].sum() > 0.98 * built_in
