"""What is assigned on a model reaches its designs and checkpoints, or they say that they cannot hold it."""

import pytest
import torch
from helpers.models import drops_for, randomized, small_geometry, small_link
from lightning.pytorch import Trainer

import sfim_torch as sfim

CELL = sfim.Cell([0.0, 2, 4], [1, 0.5, 0.8])


def two_ended():
    users = [sfim.Stack(small_geometry(layers=2, nx=3, nz=2)) for _ in range(2)]
    return sfim.Downlink(sfim.Stack(small_geometry()), user_stacks=users, power_dbm=50)


def coupled():
    return sfim.Downlink(sfim.CoupledStack(small_geometry()), power_dbm=40)


def with_cell():
    return small_link(hardware=sfim.Hardware(cell=CELL), conserve_energy=True)


def first(model):
    return [model.stack.layers[0]]


def every(model):
    return [layer for stack in (model.stack, *model.user_stacks) for layer in stack.layers]


def of_each_user(model):
    return [stack.layers[1] for stack in model.user_stacks]


def of_one_user(model):
    return of_each_user(model)[:1]


def changed(build, owners, name, value):
    model = build()
    for owner in owners(model):
        setattr(owner, name, value)
    return randomized(model)


def saved(model, folder):
    trainer = Trainer(logger=False, accelerator="cpu")
    trainer.strategy.connect(sfim.SfimModule(model))
    trainer.save_checkpoint(folder / "a.ckpt")
    return folder / "a.ckpt"


@pytest.mark.parametrize(
    "change",
    [
        (small_link, first, "insertion_loss_db", 3),
        (small_link, first, "insertion_loss_db", torch.tensor(3.0, dtype=torch.float64)),
        (small_link, first, "backend", "reference"),
        (small_link, every, "cell", CELL),
        (small_link, every, "conserve_energy", True),
        (with_cell, every, "cell", None),
        (with_cell, every, "conserve_energy", False),
        (coupled, first, "insertion_loss_db", 1),
        (two_ended, of_each_user, "insertion_loss_db", 3),
        (two_ended, every, "cell", CELL),
        (small_link, lambda model: [model.stack], "hardware", sfim.Hardware(insertion_loss_db=[1, 2, 3])),
        (small_link, lambda model: [model], "noise_dbm", -90),
        (small_link, lambda model: [model], "sensing", sfim.Sensing(azimuth_deg=80, zenith_deg=90)),
    ],
)
def test_what_the_format_can_hold_is_in_designs_and_checkpoints(change, tmp_path):
    model = changed(*change)
    drops = sfim.sample_drops(2, model.stack.geometry, users=model.users, user_geometry=model.user_geometry)
    loaded = sfim.SfimModule.load_from_checkpoint(saved(model, tmp_path))
    torch.testing.assert_close(loaded(drops), model(drops), atol=1e-4, rtol=0)
    assert [bool(layer.conserve_energy) for layer in every(loaded.model)] == [
        layer.conserve_energy for layer in every(model)
    ]
    design = sfim.capture(model, drops)
    assert "custom_model" not in design
    torch.testing.assert_close(sfim.evaluate(design).rates.float(), model(drops), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "change",
    [
        (small_link, first, "cell", CELL),
        (small_link, first, "conserve_energy", True),
        (small_link, first, "insertion_loss_db", -3),
        (small_link, first, "insertion_loss_db", torch.linspace(0, 3, 15)),
        (small_link, first, "insertion_loss_db", torch.nn.Parameter(torch.tensor(3.0))),
        (two_ended, of_one_user, "insertion_loss_db", 3),
        (two_ended, of_each_user, "cell", CELL),
    ],
)
def test_a_checkpoint_that_cannot_describe_its_model_asks_for_it(change, tmp_path):
    model = changed(*change)
    path = saved(model, tmp_path)
    with pytest.raises(sfim.SfimError, match="pass model="):
        sfim.SfimModule.load_from_checkpoint(path)
    loaded = sfim.SfimModule.load_from_checkpoint(path, model=randomized(changed(*change), seed=1))
    torch.testing.assert_close(loaded.model.variables(), model.variables())


def test_a_hook_stops_a_checkpoint_from_loading_only_if_it_changes_the_rates(tmp_path):
    model = randomized(small_link())
    drops = drops_for(model)
    model.stack.layers[0].register_forward_hook(lambda *_: None)
    torch.testing.assert_close(sfim.SfimModule.load_from_checkpoint(saved(model, tmp_path))(drops), model(drops))
    model.stack.register_forward_hook(lambda _, __, channel: 0.99 * channel)
    with pytest.raises(sfim.SfimError, match="pass model="):
        sfim.SfimModule.load_from_checkpoint(saved(model, tmp_path))


def test_a_note_tells_when_a_given_model_is_not_the_checkpoints(tmp_path, recwarn):
    path = saved(changed(small_link, first, "insertion_loss_db", 3), tmp_path)
    sfim.SfimModule.load_from_checkpoint(path, model=changed(small_link, first, "insertion_loss_db", 3))
    assert not [note for note in recwarn if note.category is sfim.SfimWarning]
    with pytest.warns(sfim.SfimWarning, match="differs from the checkpoint's in insertion_loss_db$"):
        module = sfim.SfimModule.load_from_checkpoint(path, model=small_link())
    with pytest.raises(TypeError, match="instance"):
        module.load_from_checkpoint(path)
