import itertools

import numpy as np
import pytest
import torch
from conftest import table

import sfim_torch as sfim
from sfim_torch.figures import drawing
from sfim_torch.figures.claims import measure_claims
from sfim_torch.figures.references import wmmse, zero_forcing
from sfim_torch.plots.curves import Row

FAST = ["out=f", "drops.count=3", "solver.iterations=3", "stack.nx=3", "stack.nz=2"]


@pytest.mark.slow
def test_a_users_own_sweep_holds_the_values_of_single_runs_and_keeps_its_points(command, tmp_path):
    sweep = {"x": "hardware.phase_bits", "values": "[1,null]", "curve": "solver", "curves": "[adam,search]"}
    arguments = [*FAST, "figure=custom", *(f"figure.custom.{key}={value}" for key, value in sweep.items())]
    assert not command("figures", *arguments, "figure.custom.references=true").status
    rows = table(tmp_path / "f/custom.csv")
    single = sfim.train([*FAST, "out=one", "solver=search", "hardware.phase_bits=1"]).summary
    row = next(row for row in rows if (row["solver"], row["hardware.phase_bits"]) == ("search", "1"))
    assert (float(row["mean_sum_rate"]), float(row["ci95"])) == (single["mean_sum_rate"], single["ci95"])
    assert len(rows) == 2 * (2 + 4) and (tmp_path / "f/custom.pdf").read_bytes().startswith(b"%PDF")

    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("f/points/*/design.pt")}
    assert not command("figures", *arguments, "figure.custom.metric=output_power_ratio").status
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.glob("f/points/*/design.pt")}


@pytest.mark.slow
def test_the_papers_figures_and_claims(command, tmp_path):
    small = ["figure.morphing.values=[0.5]", "figure.power.values=[25]", "figure.layers.values=[2]"]
    result = command("figures", *FAST, *small)
    assert {path.stem for path in tmp_path.glob("f/*.png")} == {"convergence", "morphing", "power", "shapes", "layers"}
    last = {
        r["architecture"]: float(r["mean_sum_rate"])
        for r in table(tmp_path / "f/convergence.csv")
        if r["link.users"] == "2"
    }
    claim = table(tmp_path / "f/claims.csv")[0]
    assert claim["measured"] == f"{100 * (last['sfim'] / last['rsim'] - 1):.1f}" and claim["claim"] in result.out


def test_claims_are_judged_by_their_tolerance():
    lines = {"sfim": 18, "hsim": 20, "rsim": 27}  # the power at which each reaches 7 bit/s/Hz
    rows = [Row(10, name, x, 7 + (x - at) / 3, 0, 9, False) for name, at in lines.items() for x in (10, 25, 35)]
    claims = {claim.claim: claim[3:] for claim in measure_claims({"power": rows})}
    assert claims["Power saved against RSIM at 7 bit/s/Hz, N = 100"] == ("9.00", "within tolerance")
    assert claims["Power saved against HSIM at 7 bit/s/Hz, N = 100"] == ("2.00", "NOT reproduced")
    assert claims["SFIM over RSIM, K = 2"] == ("", "not measured")


@pytest.mark.parametrize("precode", [zero_forcing, wmmse])
def test_references_water_fill_orthogonal_users(precode):
    channel = torch.zeros(1, 3, 5, dtype=torch.complex128)
    channel[0, 0, 1], channel[0, 1, 4], channel[0, 2, 0] = 4j, 2, 0.5
    level = (1 + 1 / 16 + 1 / 4) / 2
    np.testing.assert_allclose(precode(channel)[0], np.log2([16 * level, 4 * level, 1]), atol=1e-4)


def test_wmmse_is_at_least_zero_forcing_and_the_best_single_user():
    channel = 2 * torch.randn(20, 3, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    alone = (1 + channel.abs().square().sum(2).amax(1)).log2()
    assert (wmmse(channel).sum(1) >= torch.maximum(zero_forcing(channel).sum(1), alone) - 1e-9).all()


@pytest.mark.parametrize(
    ("users", "antennas", "snr_db"), [(4, 4, 20), (4, 4, 60), (4, 64, 50), (5, 3, 40), (11, 11, 40)]
)
def test_wmmse_is_never_below_zero_forcing_on_any_set_of_users(users, antennas, snr_db):
    random = torch.Generator().manual_seed(users)
    channel, common = (torch.randn(8, n, antennas, dtype=torch.complex128, generator=random) for n in (users, 1))
    channel = 10 ** (snr_db / 20) * (0.2 * channel + common)  # users who are hard to tell apart
    reached = wmmse(channel).sum(1)
    sizes = range(1, users + 1) if users < 10 else (1, users)
    for chosen in itertools.chain(*(itertools.combinations(range(users), size) for size in sizes)):
        assert (reached >= zero_forcing(channel[:, chosen]).sum(1) - 1e-6).all(), chosen


@pytest.mark.parametrize(("sfim_rate", "verdict"), [(14.67, "NOT reproduced"), (15, "NOT reproduced"), (15.1, "holds")])
def test_a_one_sided_claim_has_no_tolerance(sfim_rate, verdict):
    rows = [Row(4, name, 0.5, rate, 0, 9, False) for name, rate in (("rsim", 10), ("sfim", sfim_rate))]
    claims = {claim.claim: claim.verdict for claim in measure_claims({"morphing": rows})}
    assert claims["SFIM over RSIM, L = 4"] == verdict


@pytest.fixture
def drawn(monkeypatch):
    pictures = {}
    monkeypatch.setattr(drawing, "save", lambda figure, stem: pictures.update({stem.name: figure}))
    return pictures


ONE_POINT = [*FAST, "figure=custom", "figure.custom.values=[25]", "figure.custom.curves=[rsim]"]


def test_a_figure_says_which_solver_it_uses_and_names_its_points(command, drawn, tmp_path):
    assert "uses solver=paper" in command("figures", *ONE_POINT).err
    assert drawn["custom"].get_suptitle() == "solver=paper, the paper's model"
    (point,) = tmp_path.glob("f/points/*")
    assert point.name.startswith("solver-paper_architecture-rsim_stack.nx-3_stack.nz-2_")
    point.rename(old := point.with_name(point.name[-16:]))  # as earlier releases named it
    assert not command("figures", *ONE_POINT).status and list(tmp_path.glob("f/points/*")) == [old]
    result = command("figures", *ONE_POINT, "solver=adam", "physics.model=coupled", "scenario=broadside")
    assert "solver=paper" not in result.err
    assert drawn["custom"].get_suptitle() == "solver=adam, the coupled model, scenario=broadside"


def test_a_figures_words_can_be_set_as_typed(command, drawn):
    words = {"x_label": r"$P_\mathrm{max}$ (dBm), total", "y_label": "User's rate [bit/s/Hz]", "title": ""}
    words |= {"legend": "[Rigid layers]", "panel_titles": "['K = 4']"}
    assert not command("figures", *ONE_POINT, *(f"figure.custom.{key}={text}" for key, text in words.items())).status
    (axis,), (legend,) = drawn["custom"].axes, drawn["custom"].legends
    assert (axis.get_xlabel(), axis.get_ylabel(), axis.get_title()) == (words["x_label"], words["y_label"], "K = 4")
    assert [text.get_text() for text in legend.texts] == ["Rigid layers"] and not drawn["custom"].get_suptitle()


@pytest.mark.parametrize(
    ("word", "message"), [("legend=[a,b]", "2 texts for 1 curve"), (r"x_label=$\nosuch$", "cannot read the formula")]
)
def test_words_that_do_not_fit_are_refused_before_any_work(command, tmp_path, word, message):
    assert message in command("figures", *ONE_POINT, f"figure.custom.{word}").status and not (tmp_path / "f").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["figure=custom", "figure.custom.xlabel=P"], "did you mean figure.custom.x_label?"),
        (["figure.custom.x=link.users"], "needs figure=custom"),
        (["figure.custom.title=Mine"], "needs figure=custom"),
        (["figure=custom", "figure.custom.legend=[a (1),b,c]"], "read 'figure.custom.legend=[a (1),b,c]'"),
    ],
)
def test_slips_in_a_figures_keys_are_named(command, arguments, message):
    assert message in command("figures", *FAST, *arguments).status


def test_another_x_without_its_values_gets_a_note(command):
    result = command("figures", *FAST, "figure=custom", "figure.custom.x=hardware.phase_bits")
    assert "hardware.phase_bits takes the values [15, 25, 35]" in result.err
