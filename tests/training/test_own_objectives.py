"""A user's objective keeps its settings when a run gives it a floor."""

import pytest
from helpers.models import drops_for, small_link
from helpers.runs import TINY

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings
from sfim_torch.training.assembly import build_objective


class OneUser(sfim.Objective):
    def __init__(self, user=0):
        super().__init__()
        self.user = user

    def value(self, rates):
        return rates[:, self.user]


class TakesFloor(OneUser):
    def __init__(self, min_rate, user=0):
        sfim.Objective.__init__(self, min_rate=min_rate)
        self.user = user


class IgnoresFloor(OneUser):
    def __init__(self, user=0, min_rate=0):
        self.user = user


class SkipsItsBase(OneUser):
    def __init__(self, user=0):
        self.user = user


class LeastPower(sfim.MinPower):
    def __init__(self, user=0, **options):
        super().__init__(**options)
        self.user = user


class Incomparable(OneUser):
    def __eq__(self, other):
        raise AssertionError

    def __bool__(self):
        return False


READY = OneUser(2)


def built(name, *settings):
    return build_objective(train_settings([f"objective._target_={__name__}.{name}", *settings]).objective, 3)


@pytest.mark.parametrize("kind", [OneUser, TakesFloor, IgnoresFloor, SkipsItsBase, LeastPower, Incomparable])
def test_a_class_gets_its_settings_and_the_floor(kind):
    objective = built(kind.__name__, "objective.user=2", "objective.min_rate=0.01")
    assert type(objective) is kind
    assert (objective.user, objective.min_rate) == (2, 0.01)


def test_a_ready_instance_is_left_as_it_is():
    objective = built("READY", "objective.min_rate=0.5")
    assert (objective.user, objective.min_rate) == (2, 0.5)
    assert READY.min_rate == 0


def test_a_run_serves_the_chosen_user(tmp_path):
    own = [f"objective._target_={__name__}.OneUser", "objective.user=2", "objective.min_rate=0.01"]
    run = sfim.train([*TINY, *own, "solver=adam", "solver.iterations=100", f"out='{tmp_path}/run'"])
    assert run.design["rate_bps_hz"].mean(0).argmax() == 2
    assert run.design["min_rate_bps_hz"] == 0.01


def test_optimize_neither_compares_an_objective_nor_asks_for_its_truth():
    model = small_link()
    design = sfim.optimize(model, drops_for(model), solver=sfim.Adam(iterations=2), objective=Incomparable(2))
    assert design["objective"] == "custom"
