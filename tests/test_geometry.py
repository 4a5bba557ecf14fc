import dataclasses

import pytest
import torch

import sfim_torch as sfim


def test_sizes_and_the_feed_gap():
    geometry = sfim.Geometry.regular(nx=[2, 5, 3], nz=4, layers=3, thickness=6, feed_gap=7, antennas=2)
    assert geometry.gaps == (7, 2, 2)
    assert [len(xz) for xz in geometry.atom_xz] == [8, 20, 12]
    for xz in geometry.atom_xz:
        torch.testing.assert_close(xz.mean(0), geometry.antenna_xz.mean(0))
    assert torch.equal(sfim.Geometry.regular(nx=[8] * 4).atom_xz, sfim.Geometry.regular().atom_xz)
    with pytest.raises(sfim.SfimError, match="nx lists 2 sizes for 4 layers"):
        sfim.Geometry.regular(nx=[2, 3])
    with pytest.raises(sfim.SfimError, match="needs at least one gap"):
        dataclasses.replace(geometry, gaps=())
