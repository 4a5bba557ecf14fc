"""The result tables of docs/: `python scripts/tables.py [name ...]`, where the names are those of `TABLES`."""

import math
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import fmean
from typing import Any

import sfim_torch as sfim

DATA = Path(__file__).parents[1] / "tests/data"
PAPER_DROPS, BROADSIDE_DROPS = (f"drops.file='{DATA / name}_drops.npz'" for name in ("paper", "broadside"))
COUPLED = ("physics.model=coupled", "scenario=broadside", "hardware.insertion_loss_db=0.5")


def run(settings: str, *more: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        quiet = ["trainer.enable_progress_bar=false", "trainer.logger=false"]
        return sfim.train([*settings.split(), *more, *quiet, f"out='{out}'"]).summary


def row(name: str, *values: float) -> None:
    print(f"| `{name}` | {' | '.join(f'{value:.2f}' for value in values)} |", flush=True)


def solvers() -> None:
    """Settings | RSIM | HSIM | SFIM | users served (SFIM)"""
    for settings in ("solver=paper", "solver=adam", "solver=search", "solver.effort=10"):
        results = [run(settings, PAPER_DROPS, f"architecture={name}") for name in ("rsim", "hsim", "sfim")]
        last = results[-1]
        row(settings, *(r["mean_sum_rate"] for r in results), last["mean_users_served"])
    row("scenario=icc2023", run("scenario=icc2023", f"drops.file='{DATA / 'icc2023_channels.mat'}'")["mean_sum_rate"])


def range_() -> None:
    """Settings | adam | search"""
    for settings in (
        "link.power_dbm=0",
        "link.power_dbm=45",
        "stack.layers=1",
        "stack.layers=8",
        "stack.nx=4 stack.nz=4",
        "stack.nx=4 stack.nz=4 link.power_dbm=45",
        "stack.nx=20 stack.nz=20",
        "link.users=8",
        "link.users=16",
        "scenario=broadside",
    ):
        adam, search = (run(settings, "drops.count=16", "seed=7", f"solver={name}") for name in ("adam", "search"))
        row(settings, adam["mean_sum_rate"], search["mean_sum_rate"])


def ends() -> None:
    """Settings | adam | search | power out over power in at the base station and at the users (search)"""
    streams = "link.users=2 link.streams=2 user.antennas=2"
    bare = "stack.layers=0 link.antenna_grid=[10,10] link.precoder=digital"
    for file, settings in (
        ("broadside_drops", "link.direction=uplink"),
        ("broadside_drops", "link.direction=uplink link.precoder=digital"),
        ("broadside_drops", "stack.nx=[6,12,12,8] stack.nz=[6,12,12,8]"),
        ("two_ended_drops", streams),
        ("two_ended_drops", f"{streams} user.layers=2 user.nx=6 user.nz=6 user.thickness=3 user.architecture=sfim"),
        ("jsac2023_channels", "scenario=jsac2023"),
        (
            "jsac2023_channels",
            f"scenario=jsac2023 {bare} user.layers=0 user.antenna_grid=[10,10] user.precoder=digital",
        ),
    ):
        adam, search = (
            run(settings, f"drops.file='{DATA / file}.npz'", f"solver={name}") for name in ("adam", "search")
        )
        ratios = search["output_power_ratio"], search.get("user_output_power_ratio", 1)
        row(settings, adam["mean_sum_rate"], search["mean_sum_rate"], *ratios)


def hardware() -> None:
    """Settings | sum rate | worst user | users served"""
    for settings in (
        "architecture=rsim",
        "architecture=dsim",
        "architecture=sfim",
        "link.precoder=digital",
        "link.precoder=digital link.antennas=8",
        "hardware.phase_bits=3",
        "hardware.phase_bits=2",
        "hardware.phase_bits=1",
        "hardware.offset_levels=3",
        "hardware.max_step=0.1",
        "hardware.min_clearance=2",
        "hardware.insertion_loss_db=0.5",
        "shared=[offsets]",
        "shared=[offsets,phases,power]",
        "objective=max_min",
        "objective=proportional_fair",
        "objective.min_rate=1",
    ):
        result = run(settings, PAPER_DROPS)
        row(settings, result["mean_sum_rate"], result["mean_min_rate"], result["mean_users_served"])


def energy() -> None:
    """Settings | power out over in: RSIM, SFIM, SFIM by Algorithm 1 | sum rate: SFIM, SFIM conserved, RSIM conserved"""
    for layers in ("stack.layers=4", "stack.layers=6", "stack.layers=8"):
        conserved = "physics.conserve_energy=true"
        variants = ("architecture=rsim", "", "solver=paper", conserved, f"architecture=rsim {conserved}")
        rigid, free, paper, capped, rigid_capped = (run(f"{layers} {variant}", PAPER_DROPS) for variant in variants)
        ratios = [result["output_power_ratio"] for result in (rigid, free, paper)]
        row(layers, *ratios, *(result["mean_sum_rate"] for result in (free, capped, rigid_capped)))


def rigid_energy() -> None:
    """Settings | power out over in, for ten rigid layers of 10×10 atoms"""
    stack = "architecture=rsim stack.layers=10 stack.nx=10 stack.nz=10"
    for settings in ("stack.thickness=4.67", "stack.thickness=7.5", "stack.thickness=10"):
        row(settings, run(f"{stack} {settings}", BROADSIDE_DROPS)["output_power_ratio"])
    channels = f"drops.file='{DATA / 'jsac2023_channels.npz'}'"
    row("scenario=jsac2023", run(f"scenario=jsac2023 {stack}", channels)["output_power_ratio"])


def coupled() -> None:
    """Settings | sum rate | percent of the power radiated forward | backward | absorbed | returned"""
    for settings in ("architecture=rsim", "architecture=sfim", "solver=adam", "solver=paper"):
        result = run(settings, *COUPLED, BROADSIDE_DROPS)
        row(settings, result["mean_sum_rate"], *(100 * share for share in result["power_budget"].values()))


def effort() -> None:
    """Settings | RSIM | SFIM | gain in percent, in the coupled model on 8 drops"""
    for settings in (f"stack.layers={layers} solver.effort={level}" for layers in (2, 4) for level in (1, 4)):
        results = (run(settings, *COUPLED, "drops.count=8", f"architecture={name}") for name in ("rsim", "sfim"))
        rigid, morphing = (result["mean_sum_rate"] for result in results)
        row(settings, rigid, morphing, 100 * (morphing / rigid - 1))


def links() -> None:
    """Settings | RSIM | SFIM | drops that miss the floor: RSIM, SFIM"""
    band = "link.subcarriers=8 link.bandwidth_mhz=2000"
    targets = "scenario=sensing"
    for settings in ("scenario=broadside", "scenario=wideband", band, targets, f"{targets} {band}"):
        results = [run(settings, BROADSIDE_DROPS, f"architecture={name}") for name in ("rsim", "sfim")]
        missed = (len(result.get("drops_below_min_gain", ())) for result in results)
        row(settings, *(result["mean_sum_rate"] for result in results), *missed)


def pilots() -> None:
    """Settings | NMSE in dB | sum rate: RSIM, SFIM. Each is the mean over 12 seeds"""
    for settings in (
        "pilots.slots=16",
        "pilots.slots=16 pilots.codebook=lens",
        "pilots.slots=16 pilots.codebook=random",
        "pilots.slots=16 pilots.estimator=lmmse",
        "pilots.slots=16 pilots.estimator=least_squares",
        "pilots.slots=64",
        "pilots.slots=null",
    ):
        names = ("rsim",) if "estimator" in settings else ("rsim", "sfim")
        results = [[run(settings, BROADSIDE_DROPS, f"architecture={a}", f"seed={n}") for n in range(12)] for a in names]
        nmse = fmean(result.get("nmse_db", -math.inf) for result in results[0])
        row(settings, nmse, *(fmean(result["mean_sum_rate"] for result in own) for own in results))


def imperfect() -> None:
    """Settings | sum rate less the pilots' overhead: RSIM, SFIM | gain in percent, in the coupled model on 12 drops"""
    stack = "stack.feed_gap=0.5 stack.thickness=6 hardware.min_clearance=0.5 drops.count=12"
    walking = "mobility.speed_mps=1.4 mobility.delay_ms=0.1"
    for settings in (
        "pilots.slots=null",
        *(f"pilots.slots={slots} pilots.coherence_symbols=1000" for slots in (8, 16)),
        walking,
        *(f"{walking} mobility.shape_delay_ms={delay}" for delay in (1, 3, 100)),
    ):
        results = (run(f"{stack} {settings}", *COUPLED, f"architecture={name}") for name in ("rsim", "sfim"))
        rigid, morphing = (result.get("net_sum_rate", result["mean_sum_rate"]) for result in results)
        row(settings, rigid, morphing, 100 * (morphing / rigid - 1))


def minus_power(rates: Any, power_w: Any, factor: float = 1.0) -> Any:
    return -factor * power_w.sum(-1)


def power() -> None:
    """Settings | dBm: min_power, and minus the power in W and in mW as a user's objective | drops that miss"""
    array = ("scenario=fim", f"drops.file='{DATA / 'flexible_array_drops.npz'}'")
    stack = (BROADSIDE_DROPS, "objective.min_rate=1")
    own = "objective=custom objective._target_=tables.minus_power"
    for name, common, settings in (
        ("array", array, "architecture=rsim"),
        ("array", array, "architecture=sfim"),
        ("array", array, "solver=adam"),
        ("stack", stack, "architecture=rsim link.power_dbm=40"),
        ("stack", stack, "architecture=sfim"),
        ("stack", stack, "link.direction=uplink"),
        ("stack", stack, "link.subcarriers=8 link.bandwidth_mhz=400"),
    ):
        objectives = ("objective=min_power", own, f"{own} objective.factor=1000")
        results = [run(f"{objective} {settings}", *common) for objective in objectives]
        missed = (len(result["drops_below_min_rate"]) for result in results)
        row(f"{name}: {settings}", *(result["mean_power_dbm"] for result in results), *missed)


def saving() -> None:
    """Settings | dBm on 128 drops of scenario=fim: rigid, flexible | saving in dB"""
    for settings in ("fading.paths=4", "solver=adam", "fading.paths=8", "fading.paths=16", "link.antenna_grid=[4,2]"):
        results = (run(settings, "scenario=fim", "drops.count=128", f"architecture={a}") for a in ("rsim", "sfim"))
        rigid, flexible = (result["mean_power_dbm"] for result in results)
        row(settings, rigid, flexible, rigid - flexible)


def dispersion() -> None:
    """A design for the cell at the carrier: as it expects | with the real cell; a design for the real cell"""
    geometry = sfim.Geometry.regular()
    cell = sfim.load_cell(DATA / "cells/touchstone")
    drops = sfim.load_drops(DATA / "broadside_drops.npz", geometry)
    for bandwidth_mhz in (1000, 3000):
        band = {"subcarriers": 8, "bandwidth_mhz": bandwidth_mhz}
        assumed, real = (
            sfim.Downlink(sfim.Stack(geometry, hardware=sfim.Hardware(cell=each, cell_states=True)), **band)
            for each in (sfim.Cell(cell.phase_rad, cell.amplitude), cell)
        )
        blind = sfim.optimize(assumed, drops)
        designs = blind, sfim.capture(real, drops, variables=blind.variables()), sfim.optimize(real, drops)
        row(f"8 tones over {bandwidth_mhz} MHz", *(float(design["rate_bps_hz"].sum(1).mean()) for design in designs))


TABLES = {
    table.__name__.rstrip("_"): table
    for table in (
        solvers,
        range_,
        ends,
        hardware,
        energy,
        rigid_energy,
        coupled,
        effort,
        links,
        pilots,
        imperfect,
        power,
        saving,
        dispersion,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", sfim.SfimWarning)
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"unknown table {unknown.pop()}; choose from {', '.join(TABLES)}")
    for name in sys.argv[1:] or TABLES:
        print(f"\n| {TABLES[name].__doc__} |")
        TABLES[name]()
