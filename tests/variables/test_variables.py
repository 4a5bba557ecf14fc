"""Rating variables that come from anywhere, and designs that hold their model's rates."""

import copy
import pickle
import warnings

import numpy as np
import oracle
import pytest
import torch
from helpers.models import drops_for, randomized, small_geometry, small_link

import sfim_torch as sfim
from sfim_torch.kernels.fused import functions

MIXED = ["shift", "rigid", "morph"]
CELL = sfim.Cell([0.3, 2.0, 2.5, 5.0], [0.4, 1.0, 0.9, 0.6])


def variables_of(seed=0, drops=4, **options):
    return randomized(small_link(drops=drops, **options), seed).double().variables()


@pytest.mark.parametrize("precoder", ["power", "digital"])
def test_variables_are_rated_like_parameters_which_stay_untouched(precoder):
    holder = randomized(small_link(MIXED, precoder=precoder, drops=4)).double()
    model = small_link(MIXED, precoder=precoder).double()
    drops = drops_for(holder)
    for parameter in model.parameters():
        parameter.data.fill_(torch.nan)
    given = sfim.Variables(*(value.requires_grad_() for value in holder.variables()))
    rates = model(drops, variables=given)
    rates.sum().backward()
    np.testing.assert_allclose(rates.detach(), oracle.rates(sfim.capture(holder, drops)), atol=1e-9)
    assert all(p.isnan().all() and p.grad is None and len(p) == 1 for p in model.parameters())
    assert not given.offsets.grad[:, 1].any()
    assert given.offsets.grad[:, 0].all()
    model.assign(given)
    torch.testing.assert_close(model(drops), rates)


@pytest.mark.parametrize("backend", ["fused", "batched", "reference"])
def test_gradcheck_in_the_variables(backend):
    geometry = small_geometry(nx=3, nz=2, antennas=3)
    stack = sfim.Stack(geometry, MIXED, drops=2, backend=backend, hardware=sfim.Hardware(cell=CELL))
    model = randomized(sfim.Downlink(stack, users=2, power_dbm=50, precoder="digital")).double()
    offsets, power, phases = model.variables()
    given = [value.requires_grad_() for value in (1.5 * offsets, power * torch.tensor([0.5, 3])[:, None, None], phases)]
    channel = model.prepare(drops_for(model, 2))
    assert torch.autograd.gradcheck(lambda *v: model(channel, variables=sfim.Variables(*v)), given, fast_mode=True)


@pytest.mark.parametrize("backend", ["auto", "batched"])
@pytest.mark.parametrize("architecture", ["sfim", "rsim", MIXED], ids=str)
def test_torch_func_runs_on_the_analytic_kernels(monkeypatch, backend, architecture):
    launches = []
    launch = functions.launch
    monkeypatch.setattr(functions, "launch", lambda *arguments: launches.append(1) or launch(*arguments))
    options = {"conserve_energy": True, "hardware": sfim.Hardware(cell=CELL)}
    model, reference = (small_link(architecture, backend=b, **options).double() for b in (backend, "reference"))
    drops = drops_for(model)
    many = [variables_of(seed) for seed in range(3)]
    stacked = sfim.Variables(*map(torch.stack, zip(*many, strict=True)))

    def results(link):
        def total(variables):
            return link(drops, variables=variables).sum()

        def by_last(phases):  # the layers before it are outside the transform
            return total(many[0]._replace(phases=torch.cat([many[0].phases[:, :2], phases], 1)))

        with torch.no_grad():
            jacobian = torch.func.jacrev(lambda x: link(drops, variables=many[0]._replace(offsets=x)))(many[0].offsets)
        return [
            torch.func.grad(total)(many[0]),
            torch.func.vmap(total)(stacked),
            torch.func.vmap(torch.func.grad(total))(stacked),
            torch.func.grad(lambda v: torch.func.vmap(total)(v).sum())(stacked),
            torch.func.vmap(by_last, in_dims=3)(stacked.phases[:, :, 2:].movedim(0, 3)),
            torch.func.grad(lambda p: torch.func.functional_call(link, p, drops).sum())(dict(link.named_parameters())),
            jacobian,
        ]

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # torch warns where vmap falls back to a loop
        got = results(model)
    torch.testing.assert_close(got, results(reference))
    torch.testing.assert_close(got[1][2], model(drops, variables=many[2]).sum())
    assert bool(launches) == (backend == "auto")
    assert torch.equal(pickle.loads(pickle.dumps(model))(drops), model(drops))


def test_a_layer_with_one_row_serves_a_stack_with_several():
    model = small_link(drops=4)
    model.stack.layers[1] = sfim.Layer(model.stack.geometry, 1, motion="shift")
    drops = drops_for(randomized(model))
    np.testing.assert_allclose(oracle.rates(sfim.capture(model, drops)), model(drops).detach(), atol=1e-4)


def test_one_row_of_a_block_serves_all_drops():
    model = small_link()
    given = variables_of()
    drops = drops_for(model)
    common = given._replace(offsets=given.offsets[:1])
    repeated = given._replace(offsets=given.offsets[:1].repeat(4, 1, 1))
    assert torch.equal(model(drops, variables=common), model(drops, variables=repeated))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: tuple(v), "Variables, not a tuple"),
        (lambda v: v._replace(power=v.power[..., 0]), r"power has shape \[4, 3\]; expected \[drops, 3, 3\]"),
        (lambda v: v._replace(phases=v.phases.mT), "phases has shape"),
        (lambda v: v._replace(phases=1j * v.phases), "phases cannot be"),
        (lambda v: v._replace(offsets=v.offsets[:2]), "rows"),
        (lambda v: v.take(slice(3)), "for 3 drops, but got 4"),
    ],
)
def test_misshapen_variables_are_named(change, message):
    model = small_link()
    with pytest.raises(sfim.SfimError, match=message):
        model(drops_for(model), variables=change(variables_of()))
    assert all(isinstance(p, torch.nn.Parameter) for group in model.blocks().values() for p in group)


@pytest.mark.parametrize("precoder", ["power", "digital"])
def test_no_rate_is_that_of_more_than_the_budget(precoder):
    model = small_link(precoder=precoder).double()
    given = variables_of(precoder=precoder)
    drops = drops_for(model)
    full = given.power / given.power.norm(dim=(1, 2), keepdim=True)
    torch.testing.assert_close(*(model(drops, variables=given._replace(power=p)) for p in (1e3 * full, full)))


def readme_loop(model, drops, optimizer, steps):
    def closure():
        optimizer.zero_grad()
        loss = -model(drops).sum()
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
        before = model(drops).detach()
        model.project_()
    return before


def test_lbfgs_reads_the_rates_that_projecting_leaves():
    model = small_link(drops=4)
    drops = drops_for(model)
    start = model(drops).sum()
    before = readme_loop(model, drops, torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe"), 2)
    torch.testing.assert_close(model(drops), before, atol=1e-4, rtol=0)
    np.testing.assert_allclose(oracle.rates(sfim.capture(model, drops)), before, atol=1e-3)
    assert before.sum() > start


def test_capture_notes_what_rounding_costs():
    model = small_link(drops=4, hardware=sfim.Hardware(phase_bits=1))
    drops = drops_for(model)
    read = readme_loop(model, drops, torch.optim.Adam(model.parameters(), 0.1), 30).sum(1).mean()
    with pytest.warns(sfim.SfimWarning, match=f"discrete values.* not {read:.3g}"):
        sfim.capture(model, drops)
    model.project_(snap=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        oracle.check_design(sfim.capture(model, drops))


def test_optimize_beside_a_live_graph_and_a_users_optimizer():
    model = small_link()
    drops = drops_for(model)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    live = model(drops)
    design = sfim.optimize(model, drops, solver=sfim.Search(iterations=10))
    torch.testing.assert_close(model(drops).double(), design["rate_bps_hz"], atol=1e-4, rtol=0)
    assert (readme_loop(model, drops, optimizer, 1) != design["rate_bps_hz"].float()).any()
    assert live.grad_fn
    assert not torch.allclose(model.variables().offsets.double(), design.variables().offsets)


class Halving(sfim.Layer):
    def forward(self, wave):
        field, offset = super().forward(wave)
        return sfim.Wave(field / 2, offset)


def halve_by_hook(model):
    model.stack.layers[1].register_forward_hook(lambda _, __, wave: wave._replace(field=wave.field / 2))


def halve_by_subclass(model):
    model.stack.layers[1] = Halving(model.stack.geometry, 1)


def halve_in_single_precision(model):
    half = torch.eye(15, dtype=torch.complex64) / 2
    model.stack.layers[1].register_forward_hook(lambda _, __, wave: wave._replace(field=wave.field @ half))


@pytest.mark.parametrize(
    "halve",
    [
        halve_by_hook,
        halve_by_subclass,
        halve_in_single_precision,
        lambda model: setattr(model.stack.layers[2], "cell", sfim.Cell([0.0, 3], [0.5, 0.5])),
        lambda model: model.stack.register_forward_hook(lambda _, __, channel: channel / 2),
        lambda model: model.transmitter.register_forward_hook(lambda _, __, excitation: excitation / 2),
    ],
)
def test_a_changed_model_gives_a_design_with_its_rates_that_refuses_to_be_recomputed(halve, tmp_path, command):
    model = small_link()
    halve(model)
    drops = drops_for(model)
    for make in (
        lambda: sfim.optimize(model, drops, solver=sfim.Adam(iterations=10)),
        lambda: sfim.capture(model, drops),
    ):
        with pytest.warns(sfim.SfimWarning, match="cannot be recomputed"):
            design = make()
        quieter = dict(design) | {"noise_w": 4 * design["noise_w"]}
        np.testing.assert_allclose(design["rate_bps_hz"], oracle.rates(quieter), atol=1e-4)
    design.save(tmp_path / "d.mat")
    with pytest.raises(sfim.SfimError, match="cannot be recomputed"):
        sfim.evaluate(sfim.load_design(tmp_path / "d.mat"))


def test_a_subclass_sees_the_variables_in_hand_and_a_watching_hook_changes_nothing():
    class Tapered(sfim.Layer):
        def forward(self, wave):
            field, offset = super().forward(wave)
            return sfim.Wave(field * (2 + self.phase.cos())[:, None] / 3, offset)

    model = small_link()
    given = variables_of()
    drops = drops_for(model)
    seen = []
    model.stack.layers[0].register_forward_hook(lambda *_: seen.append(1))
    assert "custom_model" not in sfim.capture(model, drops)
    assert seen
    model.stack.layers[1] = Tapered(model.stack.geometry, 1)
    twin = copy.deepcopy(model).double()
    twin.assign(given)
    torch.testing.assert_close(model(drops, variables=given), twin(drops))


def test_the_solver_follows_a_models_own_rate_formula():
    class OnlyLast(sfim.Downlink):
        def forward(self, drops):
            return super().forward(drops) * torch.tensor([0, 0, 1])

    model = OnlyLast(small_link().stack, power_dbm=40)
    design = sfim.optimize(model, drops_for(model), solver=sfim.Adam(iterations=200))
    assert (design["power_w"][:, 2] > 0.99 * model.max_power_w).all()
    assert not design["rate_bps_hz"][:, :2].any()


def test_drops_that_require_a_gradient_get_one_and_can_be_optimized_for():
    model = small_link()
    plain = drops_for(model)
    drops = sfim.Drops(plain.gain.clone().requires_grad_(), plain.azimuth, plain.zenith).to("cpu")
    with torch.no_grad():
        designs = [sfim.optimize(model, each, solver=sfim.Adam(iterations=5)) for each in (drops, plain)]
    assert torch.equal(*(design["rate_bps_hz"] for design in designs))
    assert drops.gain.grad is None
    model(drops).sum().backward()
    assert drops.gain.grad.all()
    assert drops.to("meta").gain.is_meta


def test_a_notebook_shows_plots_and_short_reprs(capsys):
    from IPython.core.formatters import DisplayFormatter

    model = small_link(hardware=sfim.Hardware(cell=CELL))
    drops = drops_for(model)
    design = sfim.optimize(model, drops, solver=sfim.Adam(iterations=2), progress=True)
    assert "bit/s/Hz" in capsys.readouterr().err
    assert DisplayFormatter().format(sfim.plot_gains(design))[0]["image/png"]
    things = [design, drops, design.geometry, design.hardware, model.variables(), model.prepare(drops), CELL]
    for thing in [*things, sfim.Wave(torch.zeros(2, 3, 99)), sfim.evaluate(design)]:
        assert len(repr(thing)) < 120, thing
        assert "\n" not in repr(thing), thing


def test_variables_compare_by_their_values():
    variables = randomized(small_link()).variables()
    assert variables == randomized(small_link()).variables()
    assert variables != small_link().variables()
    assert variables not in [None, "variables", variables.expand(2)]
