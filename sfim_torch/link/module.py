"""A link as a module: it keeps the parameters and the settings. `Downlink` and `Uplink` are its two kinds."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from torch import Tensor, nn

from ..arguments import count_of, number_of
from ..drops.drops import Drops
from ..drops.prepared import PreparedDrops
from ..exceptions import SfimError, require, require_type, warn
from ..fast.rules import can_skip_model_call, receiver_backend
from ..floors import Floor
from ..geometry import Geometry
from ..operators.receiver import DigitalReceiver, DirectReceiver, Receiver
from ..passes import COUNTS, Held, Model, PassResult, Quantities, SolverHints
from ..physics.rates import dbm_to_watts, watts_to_dbm
from ..shortcuts import has_our_methods, stock
from ..stack.impairments import Impairments, Perturbation
from ..stack.stack import Stack
from ..variables.space import VariablePart
from ..variables.view import Variables
from .band import Band, Subcarriers, regular_band
from .common_hardware import common_hardware
from .cost import Cost
from .link import Link, Signals
from .results import made_up_result, result_by_calling, result_of
from .sensing import GAIN, Sensing
from .transmitter import DigitalPrecoder, PowerAllocation, Transmitter

Precoder = Literal["power", "digital"]

_FEW_ANTENNAS = 4  # for each stream


class _Antennas(NamedTuple):
    """The `number` of antennas that the settings in `section` describe, and the `streams` that they carry."""

    section: str
    number: int
    precoder: str
    streams: int

    @property
    def mixes(self) -> bool:
        """Whether it is digital, and has more than one antenna to mix."""
        return self.precoder == "digital" and self.number > 1

    def check(self, least: int, of_what: str) -> None:
        key = self.section
        if self.precoder == "power":
            needed = f"{key}.precoder=power needs one antenna for each stream, not {self.number} for {self.streams}"
            require(self.number <= self.streams, f"{needed}; use {key}.precoder=digital for more antennas")
            require(self.number >= self.streams, f"{needed}; set {key}.antennas")
        else:
            needed = f"{key}.antennas must be at least the {least} {of_what}, not {self.number}"
            require(self.number >= least, f"{needed}; if {key}.antenna_grid is set, raise that")


def _listed_stacks(given: Sequence[Stack], base: Stack) -> list[Stack]:
    require_type("user_stacks", given, list, tuple, nn.ModuleList)
    for stack in given:
        require_type("each of user_stacks", stack, Stack)
        first = given[0].geometry
        same = stack.geometry.antennas == first.antennas and stack.radiators == given[0].radiators
        require(same, "user_stacks must all have the same numbers of antennas and of elements on the outer surface")
        require(stack.geometry.frequency_hz == base.geometry.frequency_hz, "user_stacks must have the stack's carrier")
    return list(given)


class LinkModule(Model):
    """What `Downlink` and `Uplink` have in common."""

    DIRECTION: ClassVar[str]
    BASE_SENDS: ClassVar[bool]
    _FIXED = (
        "users",
        "streams",
        "precoder",
        "user_precoder",
        "user_stacks",
        "subcarriers",
        "bandwidth_mhz",
        "subcarrier_hz",
    )
    users: int
    streams: int
    precoder: str
    user_precoder: str
    subcarrier_hz: tuple[float, ...]  # the frequency of each tone; without subcarriers, the carrier's
    sensing: Sensing
    max_power_w: float
    noise_w: float

    def __init__(
        self,
        stack: Stack,
        *,
        users: int | None = None,
        power_dbm: float = 25.0,
        noise_dbm: float = -104.0,
        precoder: Precoder = "power",
        subcarriers: int = 1,
        bandwidth_mhz: float | None = None,
        subcarrier_hz: Sequence[float] | None = None,
        sensing: Sensing | None = None,
        streams: int = 1,
        user_stacks: Sequence[Stack] = (),
        user_precoder: Precoder = "digital",
    ) -> None:
        super().__init__()
        for name, kind in (("precoder", precoder), ("user_precoder", user_precoder)):
            require(kind in ("power", "digital"), f"{name} must be power or digital, not {kind!r}")
        self.stack = stack
        geometry = stack.geometry
        self._band: Band = regular_band(subcarriers, bandwidth_mhz, geometry)
        if bandwidth_mhz and subcarriers == 1:
            warn("link.bandwidth_mhz has no effect with one subcarrier; set link.subcarriers")
        if subcarrier_hz is not None:
            require(subcarriers == 1, "give either subcarriers and bandwidth_mhz, or subcarrier_hz")
            self._band = Subcarriers(subcarrier_hz, geometry.frequency_hz)
        streams = count_of("streams", streams)
        user_stacks = _listed_stacks(user_stacks, stack)
        if users is None:
            users = len(user_stacks) or max(1, geometry.antennas // streams)
        self._fix(users=count_of("users", users), streams=streams, precoder=precoder, user_precoder=user_precoder)
        require(len(user_stacks) in (0, users), f"user_stacks has {len(user_stacks)} stacks for {users} users")
        self._fix(subcarriers=len(self._band), bandwidth_mhz=bandwidth_mhz, subcarrier_hz=self._band.hz)
        self.power_dbm = power_dbm
        self.noise_dbm = noise_dbm
        self.sensing = sensing  # type: ignore[assignment]
        if user_stacks and user_stacks[0].geometry.is_point:
            user_stacks = []
        like = stack.surfaces[0].like
        self.user_stacks = nn.ModuleList(user_stacks)
        self.transmitter, self._receiver = self._sender_and_receiver(len(like))
        weights = self.transmitter.weights
        if (weights.device, weights.dtype) != (like.device, like.dtype):  # `to` cannot run inside `torch.func`
            self.transmitter.to(like.device, like.dtype)
        self.as_link().check_parts()

    def _sender_and_receiver(self, drops: int) -> tuple[Transmitter, Receiver]:
        base = _Antennas("link", self.stack.geometry.antennas, self.precoder, self.users * self.streams)
        user_antennas = self.user_geometry.antennas if self.user_geometry else 1
        user = _Antennas("user", user_antennas, self.user_precoder, self.streams)
        sending = base if self.BASE_SENDS else user
        receiving = user if self.BASE_SENDS else base
        # A base station that receives may separate more users than it has antennas, if not well.
        base.check(self.users if self.BASE_SENDS else 1, "users")
        user.check(self.streams, "streams of link.streams")
        digital = self.precoder == "digital" if sending is base else sending.mixes
        kind = DigitalPrecoder if digital else PowerAllocation
        shape = (*self._band.axis, self.users * self.streams, sending.number)
        transmitter = kind(drops, shape, self.users, senders=1 if sending is base else self.users)
        direct = receiving.number == receiving.streams and not receiving.mixes
        return transmitter, DirectReceiver(self.users) if direct else DigitalReceiver(self.users)

    @property
    def user_geometry(self) -> Geometry | None:
        """That of the users' ends, if they have any."""
        return next((stack.geometry for stack in self.user_stacks), None)  # type: ignore[return-value]

    def __setattr__(self, name: str, value: Any) -> None:
        """The settings that may be assigned are checked here, from `__init__` too."""
        if name == "stack":
            require_type("stack", value, Stack)
            feed_of = attrgetter("geometry.antennas", "geometry.frequency_hz")
            fits = not hasattr(self, "transmitter") or feed_of(value) == feed_of(self.stack)
            require(fits, "another stack must have this one's carrier and number of antennas; build another model")
        elif name == "transmitter" and hasattr(self, "transmitter"):
            require_type("transmitter", value, Transmitter)
            kind_of = attrgetter("is_digital", "shape", "senders")
            fits = kind_of(value) == kind_of(self.transmitter)
            require(fits, "another transmitter must be of this one's kind and shape; build another model")
        elif name == "sensing":
            value = Sensing() if value is None else value
            require_type("sensing", value, Sensing)
        elif name in ("power_dbm", "noise_dbm"):
            value = number_of(name, value)
            require(abs(value) <= 3000, f"{name}={value:g} is beyond any power. It is in dBm")
        elif name in ("max_power_w", "noise_w"):
            value = number_of(name, value)
            require(value > 0, f"{name} must be positive, not {value:g}")
        super().__setattr__(name, value)

    @property
    def power_dbm(self) -> float:
        """The budget of each sender; in watts it is `max_power_w`."""
        return round(watts_to_dbm(self.max_power_w), 12)

    @power_dbm.setter
    def power_dbm(self, dbm: float) -> None:
        self.max_power_w = dbm_to_watts(dbm)

    @property
    def noise_dbm(self) -> float:
        """At each receiving antenna; in watts it is `noise_w`."""
        return round(watts_to_dbm(self.noise_w), 12)

    @noise_dbm.setter
    def noise_dbm(self, dbm: float) -> None:
        self.noise_w = dbm_to_watts(dbm)

    def as_link(self) -> Link:
        user_stacks = tuple(self.user_stacks)
        if len(user_stacks) not in (0, self.users):
            raise SfimError(f"user_stacks has {len(user_stacks)} stacks for {self.users} users")
        return Link(
            base_sends=self.BASE_SENDS,
            sender=self.transmitter,
            base=self.stack,
            num_users=self.users,
            user_stacks=user_stacks,  # type: ignore[arg-type]
            band=self._band,
            receiver=self._receiver,
            sensing=self.sensing,
            max_power_w=self.max_power_w,
            noise_w=self.noise_w,
        )

    def forward(
        self, drops: Drops | PreparedDrops, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, K] rates in bit/s/Hz: of the model's parameters, or of `variables` in their place.

        Either are held to ±max_offset and the power budget; the hardware's other limits are left to `project`.
        `error` is a random draw of imperfections in the phases, the offsets and the channel.

        Args:
            drops: `Drops`, or what `prepare` made of them.
        """
        if variables is not None:
            with self._holding(variables):
                return LinkModule.forward(self, drops, error)
        link = self.as_link()
        if not has_our_methods(self, "received", "prepare"):  # a subclass has its own, which must be called
            return link.receiver.rates(link.as_arriving(self.received(drops, error)))
        return link.receiver.rates(link.signals(drops, error).arriving, receiver_backend(link))

    def received(
        self, drops: Drops | PreparedDrops, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, antennas, streams] complex: the amplitude of each stream at each receiving antenna, over the noise's.

        Antennas and streams are listed user by user, so in the paper's link it is [D, K, K]. With subcarriers it is
        [D, F, antennas, streams], over the noise of one tone.

        It takes `drops`, `error` and `variables` as `forward` does.
        """
        return self.as_link().as_received(self._signals(drops, error, variables).arriving)

    def target_gain_db(
        self, drops: Drops | PreparedDrops, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, T]: the power toward each target of `sensing`, over the power budget.

        It takes `drops`, `error` and `variables` as `forward` does.
        """
        self.sensing.require_targets(GAIN)
        return self._signals(drops, error, variables).quantities[GAIN]

    def quantity_names(self) -> tuple[str, ...]:
        """The methods, called as `received` is, that give what else this link measures."""
        return (GAIN,) if self.sensing else ()

    def _holding(self, variables: Variables) -> Held:
        space = self.as_space()
        return space.holding(space.split(variables))

    def _signals(
        self, drops: Drops | PreparedDrops, error: Perturbation | None, variables: Variables | None
    ) -> Signals:
        with nullcontext() if variables is None else self._holding(variables):
            if isinstance(drops, Drops) and not has_our_methods(self, "prepare"):
                drops = self.prepare(drops)
            return self.as_link().signals(drops, error)

    def prepare(self, drops: Drops) -> PreparedDrops:
        """A copy of `drops` that is converted only once, for use in their place in a loop.

        It can be indexed as they can, and a model with other settings converts it again.
        """
        prepared = super().prepare(drops)
        self.as_link().channels(prepared)
        return prepared

    def variable_parts(self) -> Sequence[VariablePart]:
        return [self.stack, *self.user_stacks, self.transmitter]

    def run_pass(self, drops: PreparedDrops, error: Perturbation | None, held: Held) -> PassResult:
        methods = ("received", *self.quantity_names())
        with held:
            link = self.as_link()
            others = self.variable_quantities(held)
            others["power_w"] = partial(link.power_w, link.sender.weights)
            if can_skip_model_call(self, *methods):
                return result_of(link, link.signals(drops, error), others, receiver_backend(link))
            link.channels(drops)  # for code that hands them to the stack itself
        return result_by_calling(self, (drops,) if error is None else (drops, error), held, methods, others)

    def variable_quantities(self, held: Held) -> Quantities:
        """With the counts of the parts, which an objective may ask for too."""
        return super().variable_quantities(held) | {part: partial(self._count, part) for part in COUNTS}

    def _count(self, part: str) -> Tensor:
        return self.as_link().number_of(part)

    def made_up_pass(self) -> PassResult:
        return made_up_result(self.as_link())

    def check_errors(self, errors: Impairments) -> None:
        link = self.as_link()
        blocks = self.as_space().blocks
        require(
            not errors.offset or "offsets" in blocks, "errors.offset needs layers that move, and these are all rigid"
        )
        require(not errors.phase_deg or "phases" in blocks, "errors.phase_deg needs layers, and this has none")
        common_hardware(link)
        link.remark_on_errors(errors)

    def check_drops(self, drops: Drops) -> None:
        self.as_link().check_drops(drops)
        self.prepare(drops[0])

    def remark_on(self, drops: Drops) -> None:
        self.as_link().remark_on(drops)
        if not all(parameter.requires_grad for group in self.blocks().values() for parameter in group):
            warn("the solvers do not honour requires_grad=False: they change every phase, offset and power")

    def cost(self, drops: Drops) -> Cost:
        return Cost(self.as_link(), drops.paths)

    def all_floors(self, min_rate: float) -> list[Floor]:
        return self.as_link().floors(min_rate)

    def solver_hints(self) -> SolverHints:
        link = self.as_link()
        sender = link.sender
        at_base = link.base.geometry.layers
        at_users = max((stack.geometry.layers for stack in link.user_stacks), default=0)
        is_bare_precoder = link.base_sends and sender.is_digital and not at_base
        is_small = link.user_antennas == self.streams and sender.antennas <= _FEW_ANTENNAS * sender.streams
        return SolverHints(
            backend=link.base.backend,
            is_costly=any(stack.pass_cost().solved_for for stack in link.stacks),
            facing_layers=at_base + at_users if at_base and at_users else 0,
            has_small_precoder=is_bare_precoder and is_small,
        )

    def draw_errors(self, errors: Impairments, random: np.random.Generator, count: int) -> Perturbation:
        return self.as_link().draw_errors(errors, random, count)

    def extra_repr(self) -> str:
        text = f"users={self.users}, power_dbm={self.power_dbm:.4g}, noise_dbm={self.noise_dbm:.4g}"
        if self.streams > 1:
            text += f", streams={self.streams}"
        if self._band.axis:
            text += f", subcarriers={len(self._band)}"
        if self.sensing:
            text += f", targets={len(self.sensing)}"
        return text


@stock
class Downlink(LinkModule):
    """The base station sends through its `stack`, with one budget for all streams. `model(drops)` gives the rates.

    Its parameters are the stack's, and `transmitter.weights`. Those are amplitudes in units of √(power budget); the
    forward pass counts a negative one as 0, and scales them down to the budget.

    `stack`, `sensing`, `power_dbm` and `noise_dbm` (or `max_power_w` and `noise_w`) may be assigned later.

    Args:
        stack: the base station's end.
        noise_dbm: at each receiving antenna.
        users: by default one for each of `user_stacks`, or else as many as have an antenna for each stream.
        power_dbm: the budget of each sender.
        precoder: the base station is `power` (direct: an antenna for each stream) or `digital` (it mixes them).
        subcarriers, bandwidth_mhz: that many tones, evenly spaced about the carrier. They share the power
            budget and the noise, and a user's rate is the mean over them.
        subcarrier_hz: any tones, in place of those two.
        sensing: targets, and the least gain toward them.
        streams: for each user.
        user_stacks: each user's own end, a `Stack` with or without layers. Without them, a user is one antenna.
        user_precoder: as `precoder`, for the users.
    """

    DIRECTION = "downlink"
    BASE_SENDS = True


@stock
class Uplink(LinkModule):
    """The users send, each with the whole budget `power_dbm`. It takes the arguments of `Downlink`.

    With `precoder="digital"`, the base station combines its antennas by MMSE.
    """

    DIRECTION = "uplink"
    BASE_SENDS = False


MODULES = {kind.DIRECTION: kind for kind in (Downlink, Uplink)}
