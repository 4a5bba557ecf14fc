"""Links with two ends from the commands, together with every other feature."""

import numpy as np
import oracle
import oracle_ends
import pytest
import torch
from helpers.files import table
from helpers.runs import ONE_STEP, TINY, summary_in
from jobs import FEATURES, LINKS, MORE_FEATURES, SHORT_TRAINING, USERS, merged

import sfim_torch as sfim

pytestmark = pytest.mark.slow  # every test here makes whole runs

SMALL = "scenario=broadside link.users=2 drops.count=3 solver.iterations=12 link.power_dbm=50 "


def job(*parts):
    return merged(SMALL, *parts)


@pytest.mark.parametrize("link", LINKS)
def test_each_link_trains_and_is_rated_and_exported(train, command, tmp_path, link):
    run = train(*job(LINKS[link]))
    design = run.design
    oracle_ends.check_design(design)
    assert design["format_version"] == 3
    assert design["rate_bps_hz"].sum(1).min() > 1
    assert not command("evaluate", "design=run", "out=rated", "errors.offset=0.01", "errors.samples=3").status
    rated = summary_in(tmp_path / "rated")
    assert rated["max_rate_difference"] < 1e-9
    assert rated["direction"] == design.direction
    design.save(tmp_path / "atoms.csv")
    assert {row["drop"] for row in table(tmp_path / "atoms.csv")} == {"0", "1", "2"}
    module = sfim.SfimModule.load_from_checkpoint(run.folder / "checkpoints/last.ckpt")
    np.testing.assert_allclose(module(design.drops).detach(), design["rate_bps_hz"], atol=2e-3)


TOGETHER = [
    ("coupled", "paper"),
    ("tones", "cell"),
    ("many tones", "errors"),
    ("limits", "shared"),
    ("rayleigh", "fair"),
]
ALONE = [(name,) for name in FEATURES if not any(name in pair for pair in TOGETHER)]


@pytest.mark.parametrize("features", TOGETHER + ALONE, ids=" and ".join)
@pytest.mark.parametrize("link", LINKS)
def test_each_link_combines_with_each_feature(train, link, features):
    design = train(*job(LINKS[link], *(FEATURES[name] for name in features))).design
    oracle_ends.check_design(design)
    assert "custom_model" not in design
    assert design["rate_bps_hz"].sum(1).min() > 0.01


@pytest.mark.parametrize(
    ("settings", "more"),
    [
        ((LINKS["digital uplink"], LINKS["unequal"]), set()),
        ((LINKS["array"],), set()),
        ((LINKS["two stacks"], MORE_FEATURES["dispersive cell"]), {"user_layers", "user_pattern", "band", "cell"}),
        ((LINKS["uplink to an array"],), {"user_layers", "user_pattern"}),
        ((LINKS["arrays at the users"],), {"user_layers", "user_pattern"}),
    ],
    ids=["uplink to unequal layers", "array", "two stacks with cells", "uplink to an array", "arrays at the users"],
)
def test_each_kind_of_end_is_drawn(command, tmp_path, settings, more):
    trained = command("train", *TINY, *job(*settings, "drops.count=1"), *ONE_STEP, "trainer.logger=true", "out=a")
    assert not trained.status
    assert "failed" not in trained.err
    drawn = command("evaluate", "design=a", "out=b", "plots=true")
    assert not drawn.status
    assert "failed" not in drawn.err
    assert {path.stem for path in (tmp_path / "b").glob("*.png")} == {"stack", "layers", "gains", "pattern", *more}


@pytest.mark.parametrize(
    "settings",
    [
        "user.antennas=2 sensing.azimuth_deg=[60] sensing.zenith_deg=[90] errors.channel_nmse=0.01",
        "user.antennas=2 physics.conserve_energy=true",
        USERS + "link.precoder=digital link.antennas=3",
        LINKS["uplink to an array"] + " physics.conserve_energy=true",
        "link.direction=uplink scenario=near_field link.power_dbm=-20",
        USERS + "hardware.insertion_loss_db=[0.1,0.2,0.3]",
    ],
)
def test_features_that_only_some_links_have(train, settings):
    design = train(*job(settings)).design
    oracle_ends.check_design(design)
    if "loss" in settings:
        assert design["insertion_loss_db"].tolist() + design["user_insertion_loss_db"].tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("link", ["uplink", "uplink of stacks", "two stacks"])
def test_a_warm_start_is_kept_and_refused_for_another_link(train, link):
    first = train(*job(LINKS[link]), out="first")
    warm = train(*job(LINKS[link], "solver.iterations=2"), f"warm_start='{first.folder}'").design
    assert (warm["rate_bps_hz"].sum(1) >= first.design["rate_bps_hz"].sum(1) - 1e-4).all()
    with pytest.raises(sfim.SfimError, match="the warm start has"):
        train(*job(), f"warm_start='{first.folder}'", out="other")


def test_a_shared_design_serves_new_drops_and_is_rated_in_the_other_model(train, command, tmp_path):
    train(*job(USERS, "shared=[offsets] solver=adam"), *SHORT_TRAINING, out="a")
    arguments = ("drops.count=2", "seed=1", "scenario=broadside", "solver.iterations=5")
    assert not command("evaluate", "design=a", "out=b", *arguments).status
    old, new = (sfim.load_design(tmp_path / name) for name in "ab")
    oracle_ends.check_design(new)
    np.testing.assert_allclose(new["user_offset_m"][1], old["user_offset_m"][0], atol=1e-9)
    oracle_ends.check_design(sfim.rerate(new, "coupled"))


def test_a_users_own_solver_and_objective_see_both_ends(train):
    def climb(problem, start):
        for _ in range(5):
            slopes = torch.func.grad(lambda variables: problem.value(variables).sum())(start)
            start = problem.project(start._make(x + 0.01 * slope for x, slope in zip(start, slopes, strict=True)))
        return start

    def objective(rates, received, power_w):
        assert received.shape[1:] == (4, 4)
        assert power_w.shape == rates.shape
        return rates.sum(1)

    start = train(*job(LINKS["uplink of stacks"], "solver=adam solver.iterations=0")).design
    design = sfim.optimize(start.model(), start.drops, solver=climb, objective=objective)
    oracle_ends.check_design(design)
    assert design["user_offset_m"].any()
    assert design["rate_bps_hz"].sum() > start["rate_bps_hz"].sum()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("link.direction=uplink sensing.azimuth_deg=[60] sensing.zenith_deg=[90]", "no meaning in the uplink"),
        ("link.direction=uplink physics.conserve_energy=true", "no meaning on a receiving stack"),
        (USERS + "physics.conserve_energy=true", "no meaning on a receiving stack"),
        ("user.antennas=2 physics.near_field=true", "physics.near_field needs users with one antenna"),
        ("link.streams=2", "user.antennas must be at least the 2 streams"),
        ("user.antennas=2 user.precoder=power", "user.precoder=power needs one antenna for each stream"),
        ("user.antennas=3 user.antenna_grid=[2,2]", "user.antenna_grid has 4 antennas"),
        ("stack.nx=[2,3,4]", "stack.nx lists 3 sizes, but stack.layers=2"),
        (USERS + "user.thickness=0.3", "users' end.*could touch"),
        (USERS + "hardware.insertion_loss_db=[1,2]", "base station's 2 and then a user's 1"),
        (USERS + "fading=rayleigh architecture=rsim", "users' end.*explicit channel"),
        (f"user.antennas=2 link.users=4 drops.file='{oracle.DATA / 'broadside_drops.npz'}'", "arrival_azimuth"),
        (f"user.antennas=2 drops.file='{oracle.DATA / 'street_canyon_sionna.npz'}'", "lacks phi_r and theta_r"),
        ("stack.layers=0 shared=[phases]", "needs layers"),
        ("stack.layers=0 errors.phase_deg=5", "needs layers"),
        ("user.layers=1 user.nx=300 user.nz=300", "user.nx × user.nz is 90,000"),
        ("user.layers=1 user.nx=250 user.nz=250 stack.nx=250 stack.nz=250 fading=rayleigh", "this job needs about"),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_work(train, tmp_path, settings, cause):
    with pytest.raises(sfim.SfimError, match=cause):
        train(*job(settings))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ("user.nx=3 user.thickness=2", "user.nx, user.thickness have no effect with user.layers=0"),
        ("stack.layers=0 hardware.phase_bits=1", "hardware.phase_bits has no effect in a link without layers"),
        ("user.antennas=2 user.max_offset=0.2", "no effect with user.architecture=rsim"),
        ("user.antennas=2 link.streams=2 user.antenna_grid=[2,2]", "each user has 4 antennas"),
        ("user.antennas=2 errors.channel_nmse=0.1", "digital receiver is taken to know the channel"),
    ],
)
def test_what_may_mislead_gets_a_note(train, settings, note):
    with pytest.warns(sfim.SfimWarning, match=note):
        train(*job(settings, *ONE_STEP))


@pytest.mark.parametrize(
    ("settings", "change", "antennas"),
    [
        (LINKS["uplink of stacks"], "link.users=3", (6, 2)),
        (LINKS["direct"], "link.streams=3", (6, 3)),
        ("link.streams=2 user.antennas=2 user.antenna_grid=[2,2] link.precoder=digital", "link.streams=1", (2, 4)),
    ],
)
def test_antennas_that_were_a_default_follow_a_change_to_a_runs_config(train, tmp_path, settings, change, antennas):
    folder = train(*job(settings, *ONE_STEP)).folder
    assert sfim.train([f"config='{folder}'", "resume=true"]).folder == folder
    design = sfim.train([f"config='{folder}'", change, f"out='{tmp_path / 'b'}'"]).design
    assert (design.geometry.antennas, design.user_geometry.antennas) == antennas


@pytest.mark.parametrize(("link", "rows"), [("array", 4), ("unequal", 14), ("two stacks", 24)])
def test_the_figure_of_shapes_has_every_surface_and_other_links_get_no_verdicts(command, tmp_path, link, rows):
    settings = [item for item in job(" ".join(TINY), SMALL, LINKS[link]) if "link.users" not in item]
    assert not command("figures", *settings, "link.users=2", "figure=shapes", "out=f").status
    assert len(table(tmp_path / "f/shapes.csv")) == rows
    assert (tmp_path / "f/shapes_user_2.png").exists() == (link == "two stacks")
    if link == "two stacks":
        assert not command(
            "figures",
            *settings,
            "figure=convergence",
            "figure.convergence.curves=[sfim]",
            "figure.convergence.panels=[2]",
            "out=g",
        ).status
        assert not (tmp_path / "g/claims.csv").exists()


def test_a_plain_downlink_is_stored_in_the_first_format(tiny_run):
    design = tiny_run.design
    assert design["format_version"] == 1
    assert not {"arrival_azimuth", "receiver", "precoder"} & set(design)


@pytest.mark.parametrize(
    ("file", "settings", "least"),
    [
        ("broadside_drops", "link.direction=uplink", 14.5),
        ("two_ended_drops", "link.users=2 link.streams=2 user.antennas=2", 11.4),
        ("jsac2023_channels", "scenario=jsac2023", 3.6),
    ],
)
def test_search_beats_the_best_of_plain_adam(tmp_path, file, settings, least):
    overrides = [f"drops.file='{oracle.DATA / file}.npz'", *settings.split(), "trainer.logger=false"]
    design = sfim.train([*overrides, f"out='{tmp_path}/run'"]).design
    assert np.sum(oracle_ends.rates(design), 1).mean() >= least
