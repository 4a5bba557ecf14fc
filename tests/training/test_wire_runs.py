"""The wire model in runs, and its deck for NEC-2."""

import numpy as np
import oracle
import oracle_ends
import oracle_wires
import pytest
from jobs import FEATURES, LINKS

import sfim_torch as sfim

WIRES = ["physics.model=wires", "scenario=broadside", "solver=adam", "solver.iterations=5"]
DESIGN = oracle.DATA / "wire_design.npz"


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        "architecture=rsim objective=max_min physics.wire_length=0.45 physics.wire_radius=0.002",
        "architecture=dsim solver=paper trainer.precision=64 hardware.insertion_loss_db=[0.5,1]",
        "pilots.slots=5 mobility.speed_mps=1 mobility.delay_ms=1",
        *(FEATURES[name] for name in ("tones", "limits", "errors", "shared")),
        *(LINKS[name] for name in ("unequal", "array", "two stacks", "uplink of stacks")),
    ],
    ids=lambda settings: settings[-25:],
)
def test_it_combines_with_the_other_settings(train, settings):
    run = train(*WIRES, "link.power_dbm=50", "drops.count=2", *settings.split())
    oracle_ends.check_design(run.design)
    history = np.load(run.folder / "history.npz")["sum_rate"]
    assert history[:, -1].mean() > history[:, 0].mean()
    assert sum(run.summary["power_budget"].values()) == pytest.approx(1, abs=1e-3)
    loaded = sfim.SfimModule.load_from_checkpoint(run.folder / "checkpoints/last.ckpt")
    np.testing.assert_allclose(loaded(run.design.drops).detach(), run.design["rate_bps_hz"], atol=2e-3)


@pytest.mark.slow
def test_the_default_solver_at_the_default_size(tmp_path):
    settings = [f"drops.file='{oracle.DATA / 'broadside_drops.npz'}'", "drops.count=2", "trainer.logger=false"]
    settings += ["hardware.insertion_loss_db=0.5", "architecture=rsim", "stack.gaps=[0.5,0.5,0.5,0.5]"]
    assert sfim.train(["physics.model=wires", *settings, f"out='{tmp_path}'"]).summary["mean_sum_rate"] > 13.8


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("physics.near_field=true", "near_field cannot be combined with physics.model=wires"),
        ("fading=rayleigh architecture=rsim", "explicit channel has no meaning with physics.model=wires"),
        ("stack.nx=40 stack.nz=40", "at most 2,730 atoms"),
    ],
)
def test_what_is_left_out_is_refused_by_name(train, settings, message):
    with pytest.raises(sfim.SfimError, match=message):
        train(*WIRES, *settings.split())


def test_the_deck_has_each_wire_at_its_place_and_a_pattern_for_each_path(command, tmp_path):
    assert not command("export", f"design={DESIGN}", "to=deck.nec", "drop=1").status
    cards = [line.split() for line in (tmp_path / "deck.nec").read_text().splitlines()]
    f = dict(np.load(DESIGN))
    points, *_ = oracle_wires.solved(f, oracle_ends.end_of(f, 1), np.ones((1, 1)))
    ends = np.array([card[3:9] for card in cards if card[0] == "GW"], float).reshape(-1, 2, 3)
    np.testing.assert_allclose(ends.mean(1), points * 299792458 / f["frequency_hz"], atol=1e-9)
    np.testing.assert_allclose(ends[:, 1, 0] - ends[:, 0, 0], f["wire_length_m"], rtol=1e-6)
    assert sum(card[0] == "RP" for card in cards) == f["gain"][1].size * len(f["gain"][1])


@pytest.mark.parametrize(
    ("name", "drop", "message"),
    [("wire", "null", "set drop=0"), ("wire", 2, "has 2 drops"), ("coupled", 0, "needs a design in the wire model")],
)
def test_a_deck_that_cannot_be_made_is_refused(command, tmp_path, name, drop, message):
    result = command("export", f"design={oracle.DATA / name}_design.npz", "to=deck.nec", f"drop={drop}")
    assert message in result.status
    assert not (tmp_path / "deck.nec").exists()


@pytest.mark.parametrize("path", sorted(oracle.DATA.glob("*_design.npz")), ids=lambda path: path.stem)
def test_one_drop_of_any_design_is_a_design(tmp_path, path):
    design = sfim.load_design(path)
    last = len(design.drops) - 1
    design.save(tmp_path / "one.npz", drop=last)
    rates = sfim.evaluate(sfim.load_design(tmp_path / "one.npz")).rates
    np.testing.assert_allclose(rates, design["rate_bps_hz"][last:], atol=1e-8)
