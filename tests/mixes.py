"""Random mixes of features and of things that users do, each computed in two ways that must agree.

The trusted way builds a new model on the `reference` backend and calls it once. Its gradients are held to finite
differences, each point of which is another new model. The way under test takes the `auto` backend, and gives every
cache a chance to go stale: the model runs once before the user's changes and before its tensors take their values.

`python tests/mixes.py 0 4000` checks those seeds. It uses only the public API.
"""

import collections
import contextlib
import copy
import dataclasses
import sys
import warnings
from unittest import mock

import numpy as np
import torch
from torch.nn.functional import pad
from torch.nn.utils import parametrize

import sfim_torch as sfim

DROPS = 2
STATES = np.array([0.4, 1.0, 0.9, 0.6]) * np.exp(1j * np.array([0.3, 2.0, 2.5, 5.0]))
CELLS = [
    sfim.Cell(np.angle(STATES), abs(STATES)),
    sfim.Cell.from_response([20e9, 28e9, 36e9], np.stack([STATES[::-1], STATES, STATES**2], 1)),
]
METHODS = {
    "model": ["forward", "received"],
    "stack": ["forward", "transfer", "waves"],
    "user": ["forward", "transfer", "waves"],
    "transmitter": ["forward"],
    "layer": ["forward", "arriving", "heights"],
}
CHANGES = ["subclass", "instance", "class", "hook", "pre-hook", "global hook"]
ROUTES = ["call", "prepared", "prepared elsewhere", "variables", "stack", "observe", "observer"]
DROP_INPUTS = ["gain", "azimuth", "delay_s", "distance_m", "arrival_zenith"]
POSITIONS = ["atom_xz", "antenna_xz", "user_antenna_xz"]
TOLERANCE = {torch.float64: 1e-8, torch.float32: 5e-3}  # of a tensor's largest entry
STEP = 1e-6
STEP_TOLERANCE = 1e-5


@dataclasses.dataclass
class Mix:
    seed: int
    coupled: bool
    motions: list
    users: int
    digital: bool
    tones: int
    near_field: bool
    sensing: bool
    cell: bool
    cap: bool
    loss_db: float
    errors: bool
    rows: int
    dtype: torch.dtype
    route: str
    changes: list  # of (how, which part, which method)
    parameters: str
    learnt: list  # the inputs, beside the parameters, whose gradient is asked for
    assigned: bool  # whether the settings are assigned after the model is built
    copied: bool
    uplink: bool
    uneven: bool  # whether the first layer is smaller
    at_users: str  # `point`, `array` or `stack`
    streams: int


def draw(seed):
    random = np.random.default_rng(seed)

    def chance(probability):
        return bool(random.random() < probability)

    def pick(options):
        return options[random.integers(len(options))]

    coupled = chance(0.2)
    route = pick(ROUTES)
    rarely = 0.1 if coupled else 1  # the coupled model refuses these
    changes = []
    for _ in range(pick([0, 0, 1, 1, 2])):
        part = pick(list(METHODS))
        changes.append((pick(CHANGES), part, pick(METHODS[part])))
    learnt = [name for name in POSITIONS + DROP_INPUTS if chance(0.15)]
    mix = Mix(
        seed=seed,
        coupled=coupled,
        motions=[pick(["morph", "morph", "rigid", "shift"]) for _ in range(pick([1, 2, 2, 3]))],
        users=pick([1, 2, 3]),
        digital=chance(0.4),
        tones=pick([1, 1, 1, 3, 19]),
        near_field=chance(0.25 * rarely),
        sensing=chance(0.25),
        cell=chance(0.2 * rarely),
        cap=chance(0.2 * rarely),
        loss_db=pick([0.0, 0.7]),
        errors=chance(0.25) and not route.startswith("observe"),  # a `Problem` draws its own
        rows=pick([1, DROPS]),
        dtype=pick([torch.float64] * 12 + [torch.float32] * 6 + [torch.float16, torch.bfloat16]),
        route=route,
        changes=changes,
        parameters=pick(["plain"] * 7 + ["tied", "parametrized", "frozen"]),
        learnt=[*learnt, "excitation"] if route == "stack" else learnt,
        assigned=chance(0.2),
        copied=chance(0.1) and not set(learnt) & set(POSITIONS),
        uplink=chance(0.25),
        uneven=chance(0.2),
        at_users=pick(["point"] * 4 + ["array", "stack"]),
        streams=pick([1, 2]),
    )
    if mix.at_users == "point":
        mix.streams = 1
    if chance(0.9):  # mostly, leave out what such a link refuses
        mix.sensing = mix.sensing and not mix.uplink
        mix.cap = mix.cap and not mix.uplink and mix.at_users != "stack"
        mix.near_field = mix.near_field and mix.at_users == "point"
    mix.errors = mix.errors and (route != "stack" or mix.at_users == "point")
    return mix


def surfaces_of(mix):
    """(name, size, motion) of each, in the order of the variables."""
    for index, motion in enumerate(mix.motions):
        smaller = mix.uneven and index == 0 and mix.parameters != "tied"
        yield f"stack.layers.{index}", 4 if smaller else 6, motion
    for user in range(mix.users):
        if mix.at_users == "array":
            yield f"user_stacks.{user}.array", 2, "morph"
        elif mix.at_users == "stack":
            yield f"user_stacks.{user}.layers.0", 3, "morph"


def inputs_of(mix):
    """Every number that the mix depends on, by name, in double precision."""
    generator = torch.Generator().manual_seed(mix.seed)
    antennas = mix.users * mix.streams + mix.digital

    def uniform(low, high, *shape):
        return low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)

    grid = sfim.Geometry.regular(layers=1, nx=3, nz=2, antennas=antennas)
    paths = (DROPS, mix.users, 3)
    tones = [mix.tones] if mix.tones > 1 else []
    shape = [*tones, mix.users * mix.streams, *([antennas, 2] if mix.digital else [])]
    if mix.uplink:
        senders = [mix.users] if mix.users > 1 else []
        shape = [*senders, *tones, mix.streams, *([] if mix.at_users == "point" else [2, 2])]
    weights = uniform(0.2, 1, mix.rows, *shape)
    inputs = {
        "atom_xz": grid.atom_xz + uniform(-0.05, 0.05, 6, 2),
        "antenna_xz": grid.antenna_xz + uniform(-0.05, 0.05, antennas, 2),
        "gain": torch.polar(uniform(0.2, 1, *paths), uniform(-3, 3, *paths)),
        "azimuth": uniform(-2.5, -0.6, *paths),
        "zenith": uniform(1, 2, *paths),
        "arrival_azimuth": uniform(-2.5, -0.6, *paths),
        "arrival_zenith": uniform(1, 2, *paths),
        "user_antenna_xz": torch.tensor([[0, 0.1], [0.4, 0.5]]) + uniform(-0.05, 0.05, 2, 2),
        "delay_s": uniform(0, 1, *paths),  # in units of 10 ns
        "distance_m": uniform(0.05, 0.3, *paths),
        "excitation": torch.polar(uniform(0.2, 1, mix.rows, 2, antennas), uniform(-3, 3, mix.rows, 2, antennas)),
        "transmitter.weights": 0.9 * weights / weights.norm(),
    }
    for name, size, motion in surfaces_of(mix):
        inputs[f"{name}.phase"] = uniform(-7, 7, mix.rows, size)
        inputs[f"{name}.offset"] = uniform(-0.4, 0.4, mix.rows, size if motion == "morph" else 1)
    return inputs


def built(mix, inputs, backend, *, assigned=False, power_dbm=50.0):
    fixed = sfim.Geometry.regular(layers=1, nx=2, nz=2).atom_xz
    atom_xz = [inputs["atom_xz"] if size == 6 else fixed for _, size, _ in list(surfaces_of(mix))[: len(mix.motions)]]
    geometry = sfim.Geometry(atom_xz, inputs["antenna_xz"], (1.5, 2.2, 1.8)[: len(mix.motions)])
    layers = {"atom_xz": fixed[:3], "gaps": [1.4]} if mix.at_users == "stack" else {"atom_xz": None, "gaps": []}
    user_geometry = sfim.Geometry(antenna_xz=inputs["user_antenna_xz"], **layers)
    hardware = sfim.Hardware(cell=CELLS[mix.seed % 2] if mix.cell else None, insertion_loss_db=mix.loss_db)
    settings = {"hardware": hardware, "conserve_energy": mix.cap, "near_field": mix.near_field}
    kind = sfim.CoupledStack if mix.coupled else sfim.Stack
    options = {"drops": mix.rows, "backend": backend, **({} if assigned else settings)}
    model = (sfim.Uplink if mix.uplink else sfim.Downlink)(
        kind(geometry, mix.motions, **options),
        user_stacks=[kind(user_geometry, **options) for _ in range(mix.users) if mix.at_users != "point"],
        streams=mix.streams,
        users=mix.users,
        precoder="digital" if mix.digital else "power",
        power_dbm=20.0 if assigned else power_dbm,
        noise_dbm=30.0,
        subcarriers=mix.tones,
        bandwidth_mhz={1: None, 3: 3000, 19: 100}[mix.tones],
        sensing=sfim.Sensing(azimuth_deg=[50, 115], zenith_deg=[90, 75]) if mix.sensing else None,
    )
    return model.double(), settings


def drops_of(inputs):
    arrays = {
        name: inputs[name] for name in ("gain", "azimuth", "zenith", "distance_m", "arrival_azimuth", "arrival_zenith")
    }
    return sfim.Drops(**arrays, delay_s=1e-8 * inputs["delay_s"])


def bent(value):
    """What a user's code makes of a result: something smooth, but not linear."""
    if isinstance(value, torch.Tensor):
        return 0.8 * value / (1 + (value * value.conj()).real).sqrt()
    if isinstance(value, sfim.Wave):
        return sfim.Wave(bent(value.field), value.offset)
    if isinstance(value, list):
        return [bent(item) for item in value]
    return value


def change(model, how, part, method, undo):
    """Put `bent` into one part of the model. `undo` takes back what would outlive the model."""
    owner = {"model": model, "stack": model.stack, "transmitter": model.transmitter, "layer": model.stack.layers[-1]}
    owner = owner.get(part, [model.stack, *model.user_stacks][-1])
    original = getattr(type(owner), method)

    def replacement(self, *arguments, **options):
        return bent(original(self, *arguments, **options))

    if how == "subclass":
        owner.__class__ = type("Own", (type(owner),), {method: replacement})
    elif how == "instance":
        setattr(owner, method, replacement.__get__(owner))
    elif how == "class":
        undo.enter_context(mock.patch.object(type(owner), method, replacement))
    elif how == "hook":
        owner.register_forward_hook(lambda module, arguments, result: bent(result))
    elif how == "pre-hook":
        owner.register_forward_pre_hook(lambda module, arguments: tuple(bent(value) for value in arguments))
    else:
        register = torch.nn.modules.module.register_module_forward_hook
        undo.enter_context(register(lambda module, arguments, result: bent(result) if module is owner else None))


def change_parameters(model, how):
    first = model.stack.layers[0]
    last = model.stack.layers[-1]
    if how == "tied":
        last.phase = first.phase
    elif how == "parametrized":
        parametrize.register_parametrization(last, "phase", torch.nn.Softsign())
    elif how == "frozen":
        first.phase.requires_grad_(False)


def parameters_of(model):
    """By their names in `inputs_of`."""
    return {
        name.replace("parametrizations.", "").removesuffix(".original"): parameter
        for name, parameter in model.named_parameters()
    }


def as_user_has_it(mix, model, inputs, undo):
    change_parameters(model, mix.parameters)
    for how, part, method in mix.changes:
        change(model, how, part, method, undo)
    with torch.no_grad():
        for name, parameter in parameters_of(model).items():
            parameter.copy_(inputs[name])


def weighted_sum(results):
    """One number that depends on every entry of the results."""
    total = 0
    for result in results:
        values = (torch.view_as_real(result) if result.is_complex() else result).flatten()
        total = total + (values * torch.arange(1, len(values) + 1).sin()).sum()
    return total


def leaves_of(mix, inputs):
    return {name: value.clone().requires_grad_(name in mix.learnt) for name, value in inputs.items()}


def errors_of(mix, model):
    impairments = sfim.Impairments(phase_deg=9, offset=0.03, channel_nmse=0.1)
    if not mix.errors:
        return None
    return model.draw_errors(impairments, np.random.default_rng(0), 1)


def called(mix, model, drops, leaves, **options):
    error = errors_of(mix, model)
    if mix.route == "stack":
        return [model.stack(drops, leaves["excitation"].to(model.transmitter().dtype), error)]
    results = [model(drops, error, **options)]
    if mix.sensing:
        results.append(model.target_gain_db(drops, error, **options) / 10)
    return results


def gradients(mix, leaves, parameters):
    asked = {name: leaves[name] for name in mix.learnt} | parameters
    return {name: torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for name, leaf in asked.items()}


def trusted(mix, inputs, *, differentiate=True):
    """The results, and their gradients by name."""
    leaves = leaves_of(mix, inputs) if differentiate else inputs
    with contextlib.ExitStack() as undo:
        model, _ = built(mix, leaves, "reference")
        as_user_has_it(mix, model, inputs, undo)
        results = called(mix, model, drops_of(leaves), leaves)
    if not differentiate:
        return results, {}
    if (total := weighted_sum(results)).requires_grad:
        total.backward()
    learnt = {name: parameter for name, parameter in parameters_of(model).items() if parameter.requires_grad}
    return results, gradients(mix, leaves, learnt)


def through_a_problem(mix, model, drops):
    start = model.variables()
    problem = sfim.Problem(model, drops, sfim.SumRate(), start)
    candidates = problem.candidates(start, projected=True)
    reception = problem.observer(candidates)() if mix.route == "observer" else problem.observe(candidates)
    results = [reception.rates(), reception.target_gain_db / 10] if mix.sensing else [reception.rates()]
    names = {id(parameter): name for name, parameter in parameters_of(model).items()}
    stand_ins = {}
    for block, parameters in model.blocks().items():
        for parameter, stand_in in zip(parameters, candidates.blocks[block], strict=True):
            stand_ins[names.get(id(parameter))] = stand_in
    return results, stand_ins


def through_variables(mix, model, drops, leaves):
    """Copies of the parameters are given as `variables`, and the model's own are spoilt."""
    stand_ins = {name: parameter.detach().clone().requires_grad_() for name, parameter in parameters_of(model).items()}
    for parameter in model.parameters():
        parameter.data *= 0.5
    first = stand_ins["stack.layers.0.phase"]
    weights = stand_ins["transmitter.weights"]
    phases = []
    offsets = []
    width = model.variables().phases.shape[2]
    for name, size, _ in surfaces_of(mix):
        phase = stand_ins.get(f"{name}.phase", first[:, :size])  # a tied one is listed once, and an array has none
        offset = stand_ins.get(f"{name}.offset", torch.zeros_like(phase)).expand_as(phase)
        phases.append(pad(phase, (0, width - size)))
        offsets.append(pad(offset, (0, width - size)))
    mixes_antennas = mix.at_users != "point" if mix.uplink else mix.digital
    power = torch.view_as_complex(weights.double()) if mixes_antennas else torch.diag_embed(weights)
    if mix.uplink and mix.users > 1:
        power = torch.cat(power.unbind(1), -2)
    variables = sfim.Variables(torch.stack(offsets, 1), power, torch.stack(phases, 1))
    return called(mix, model, drops, leaves, variables=variables), stand_ins


def tested(mix, inputs, backend):
    """As `trusted`, by the mix's own route."""
    leaves = leaves_of(mix, inputs)
    with torch.no_grad():
        for name in set(POSITIONS) & set(mix.learnt):
            leaves[name] *= 1.1
    with contextlib.ExitStack() as undo:
        model, settings = built(mix, leaves, backend, assigned=mix.assigned)
        drops = drops_of(leaves)
        if mix.route == "prepared":
            drops = model.prepare(drops)
        elif mix.route == "prepared elsewhere":
            drops = built(mix, {**inputs, "atom_xz": 1.2 * inputs["atom_xz"]}, backend, power_dbm=35)[0].prepare(drops)
        with torch.no_grad():
            model(drops)
            for name in set(POSITIONS) & set(mix.learnt):
                leaves[name].copy_(inputs[name])
        model = copy.deepcopy(model) if mix.copied else model
        if mix.assigned:
            model.power_dbm = 50.0
            for name, value in settings.items():
                for stack in (model.stack, *model.user_stacks):
                    setattr(stack, name, value)
        as_user_has_it(mix, model, inputs, undo)
        model.to(mix.dtype)
        if mix.route in ("observe", "observer"):
            results, parameters = through_a_problem(mix, model, drops)
        elif mix.route == "variables":
            results, parameters = through_variables(mix, model, drops, leaves)
        else:
            results = called(mix, model, drops, leaves)
            parameters = parameters_of(model)
        values = [result.detach().clone() for result in results]
        if (total := weighted_sum(results)).requires_grad:
            total.backward()
    return values, gradients(mix, leaves, parameters)


def assert_near(name, found, expected, tolerance):
    distance = (found - expected).abs().max()
    size = expected.abs().max()
    assert found.shape == expected.shape, f"{name}: shape {list(found.shape)}, not {list(expected.shape)}"
    assert distance <= tolerance * (size + 1e-2), f"{name}: off by {distance:.3g} in {size:.3g}"


def check_by_finite_differences(mix, inputs, slopes):
    """Along one random direction in each input."""
    generator = torch.Generator().manual_seed(mix.seed)
    for name, slope in slopes.items():
        direction = torch.randn(slope.shape, generator=generator, dtype=slope.dtype)
        totals = []
        for step in (STEP, -STEP):
            with torch.no_grad():
                results, _ = trusted(mix, {**inputs, name: inputs[name] + step * direction}, differentiate=False)
            totals.append(weighted_sum(results))
        expected = (totals[0] - totals[1]) / (2 * STEP)
        assert_near(f"reference by {name}", (slope.conj() * direction).sum().real, expected, STEP_TOLERANCE)


def is_refused(work, *arguments):
    try:
        work(*arguments)
    except sfim.SfimError:
        return True
    return False


def expected_refusals(mix):
    """Words of each refusal that the manual announces for this mix."""
    sets_variables = mix.route in ("variables", "observe", "observer")
    has_receiving_stack = mix.uplink or mix.at_users == "stack"
    changed_parts = {part for _, part, _ in mix.changes}
    reasons = {
        "runs in float32 or float64": mix.dtype not in TOLERANCE,
        "hardware.cell has no meaning": mix.coupled and mix.cell,
        "conserve_energy has no meaning with physics.model=coupled": mix.coupled and mix.cap,
        "near_field cannot be combined with physics.model=coupled": mix.coupled and mix.near_field,
        "which physics.model=coupled would never call": mix.coupled and "layer" in changed_parts,
        "conserve_energy has no meaning on a receiving stack": mix.cap and has_receiving_stack,
        "near_field needs users with one antenna": mix.near_field and mix.at_users != "point",
        "no meaning in the uplink": mix.sensing and mix.uplink,
        "follows from other parameters": mix.parameters == "parametrized" and sets_variables,
        "share one parameter": mix.parameters == "tied" and len(mix.motions) > 1 and sets_variables,
    }
    return [words for words, applies in reasons.items() if applies]


def check(seed):
    """`agrees` or `refused`. Anything else raises, as does a refusal that is not expected or that only `auto` makes."""
    mix = draw(seed)
    inputs = inputs_of(mix)
    try:
        found, found_slopes = tested(mix, inputs, "auto")
    except sfim.SfimError as error:
        assert any(words in str(error) for words in expected_refusals(mix)), f"an unexpected refusal: {error}"
        assert is_refused(tested, mix, inputs, "reference"), f"only auto refuses: {error}"
        return "refused"
    assert mix.dtype in TOLERANCE, f"{mix.dtype} gave a result"
    expected, slopes = trusted(mix, inputs)
    for values, truth in zip(found, expected, strict=True):
        assert_near("values", values, truth.detach(), TOLERANCE[mix.dtype])
    for name in slopes.keys() & found_slopes.keys():
        assert_near(f"auto by {name}", found_slopes[name], slopes[name], TOLERANCE[mix.dtype])
    check_by_finite_differences(mix, inputs, slopes)
    return "agrees"


def main(first, count):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    tally = collections.Counter()
    for seed in range(first, first + count):
        try:
            tally[check(seed)] += 1
        except Exception as error:
            tally["failed"] += 1
            print(f"{type(error).__name__}: {error}\n  {draw(seed)}", flush=True)
    print(dict(tally))
    return bool(tally["failed"])


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])))
