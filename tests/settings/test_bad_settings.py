"""A bad setting gets one line that names it, before any work."""

import re

import pytest
from oracle import DATA

import sfim_torch as sfim


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stack.layer=3", "did you mean stack.layers"),
        ("+stack.depth=3", "unknown setting stack.depth"),
        ("solver=newton", "choose from adam, custom, paper, search"),
        ("stack.layers=-1", "stack.layers=-1: it should be greater"),
        ("seed", "key=value"),
        ("seed=1,2", "multirun"),
        ("out=${nowhere}", "nowhere"),
        ("stack.layers=10", "could touch or cross"),
        ("drops.file=none.npz", "none.npz: no such file"),
        ("my.yaml", "write config=my.yaml"),
        ("-m link.power_dbm=interval(10,30)", "hydra/sweeper=optuna"),
        ("solver._target_=no.such", "cannot be loaded"),
        ("config=none.yaml", "none.yaml: no such file"),
        ("trainer.max_epoch=3", "unknown setting trainer.max_epoch"),
        ("trainer.accelerator=abacus", "abacus"),
    ],
)
def test_the_command_ends_with_the_line_wherever_the_fault_is_found(command, tmp_path, arguments, message):
    result = command("train", *arguments.split())
    assert re.match(f"Error: .*{message}", result.status)
    assert "\n" not in result.status
    assert result.out == result.err == ""
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error::sfim_torch.SfimWarning")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("power_dbm=3", "did you mean link.power_dbm"),
        ("solver=adam solver.effort=2", "solver=search only"),
        ("stack.nx=2.5", "stack.nx=2.5"),
        ("link.power_dbm=nan", "link.power_dbm"),
        ("seed=-1", "seed=-1"),
        ("architecture=flat", "architecture must be one of"),
        ("architecture=[rigid,morph]", "for 4 layers"),
        ("stack.nx=1000 stack.nz=1000", "stack.nx × stack.nz .* limit"),
        ("link.users=5000", "link.users=5000"),
        ("drops.count=9000000 stack.nx=200 stack.nz=200", "GB .* lower drops.count"),
        ("link.antennas=6", "link.precoder=digital"),
        ("link.antennas=2 link.precoder=digital", "at least the 4 users"),
        ("scenario=icc2023 architecture=hsim", "last layer that cannot move"),
        ("solver=paper hardware.phase_bits=2", "solver=paper .* hardware.phase_bits"),
        ("solver=paper errors.phase_deg=2", "solver=paper .* errors"),
        ("architecture=rsim shared=[offsets]", "shared=.offsets. needs layers that move"),
        ("shared=[shape]", "shared takes offsets, power, phases, not 'shape'"),
        ("hardware.min_clearance=3", "hardware.min_clearance=3 exceeds"),
        ("hardware.offset_levels=3 hardware.max_step=0.2", "no layer could bend"),
        ("hardware.phase_bits=none shared=offsets", "shared=offsets: it should be a list"),
        ("hardware.insertion_loss_db=[1,2]", "2 of 4 layers"),
        ("objective=weighted objective.weights=[1,2]", "2 entries for 4 users"),
        ("objective=custom", "objective._target_"),
        ("objective._target_=no.such", "cannot be loaded"),
        ("fading.distance_m=[9,1]", "fading.distance_m must be .low, high."),
        ("drops.downtilt_deg=5", "only to a drops.file"),
        (f"drops.file='{DATA / 'paper_drops.npz'}' drops.count=33", "holds 32"),
        (f"drops.file='{DATA / 'paper_drops.npz'}' link.users=3", "has 4 users"),
        (f"warm_start='{DATA / 'small_design.npz'}'", "warm start has"),
        ("solver.lr=0.1", "solver has .*effort.*phase_step"),
        ("link.frequency_ghz=28e9", "in GHz, so 28 GHz is 28"),
        ("errors.channel_nmse=-20", "a ratio, not dB"),
        ("stack.thickness=0.107", "wavelengths, not metres"),
        ("trainer.accelerator=mps", "mps lacks float64"),
        ("drops.transmitter=1", "only to a drops.file"),
        ("solver=custom", "solver._target_=module.name"),
        ("solver._target_=math.sqrt", "does not fit"),
        ("solver._target_=helpers.own_code.climb solver.speed=2", "unexpected keyword argument 'speed'"),
        ("solver=adam solver._target_=helpers.own_code.climb", "solver=custom only"),
        ("stack.gaps=[2,3]", "2 gaps, but stack.layers=4"),
        ("stack.atom_spacing=[1,2,3]", "stack.atom_spacing=.* at most 2"),
        ("link.antenna_grid=[2,3]", "link.precoder=digital"),
        ("link.antenna_grid=[2,2] link.antennas=6", "has 4 antennas, but link.antennas=6"),
        ("hardware.cell_states=true", "needs a table in hardware.cell"),
        ("hardware.cell=none.csv", "none.csv: no such file"),
        ("trainer.callbacks._target_=pathlib.Path", "instance of Callback"),
        ("trainer.logger._target_=lightning.pytorch.loggers.CSVLogger trainer.logger.nam=x", "cannot be built"),
        ("trainer.max_steps=3", "trainer.max_steps cannot be set"),
        ("trainer.precision=16", "trainer.precision=16"),
    ],
)
def test_each_bad_setting_is_named(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sfim.SfimError, match=message) as raised:
        sfim.train(arguments.split())
    assert "\n" not in str(raised.value)
    assert capsys.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
