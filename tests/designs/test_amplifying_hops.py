"""A hop that amplifies creates energy, whatever the first hop lost."""

import pytest

import sfim_torch as sfim
from sfim_torch.designs.cautions import drops_creating_energy
from sfim_torch.designs.evaluation import rated


def test_a_stack_that_loses_power_in_all_is_still_warned_of():
    geometry = sfim.Geometry.regular()
    drops = sfim.sample_drops(2, geometry)
    with pytest.warns(sfim.SfimWarning, match="has a hop that gives out more power than it takes in, in 2 of 2 drops"):
        design = sfim.optimize(sfim.Downlink(sfim.Stack(geometry)), drops, solver=sfim.Adam(iterations=100))
    rating = rated(design)
    assert (rating.evaluation.output_power_ratio < 1).all()
    assert drops_creating_energy(rating) == 2

    rigid = sfim.capture(sfim.Downlink(sfim.Stack(geometry, "rsim")), drops)
    assert drops_creating_energy(rated(rigid)) == 0
