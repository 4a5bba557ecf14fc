"""What the pictures show."""

import math

import matplotlib as mpl
import numpy as np
import oracle
import pytest
import torch
from helpers.models import drops_for, randomized, small_link

import sfim_torch as sfim
from sfim_torch.figures.metrics import METRICS
from sfim_torch.plots.curves import Layout, plot_curves
from sfim_torch.plots.design import plot_robustness
from sfim_torch.plots.rows import Look, ReferenceCurve, Row
from sfim_torch.plots.style import Size, rasterized


@pytest.mark.parametrize(("azimuth", "panel"), [(60, 0), (-60, 1)])
def test_the_pattern_peaks_at_the_marked_user_in_its_true_direction(azimuth, panel):
    geometry = sfim.Geometry.regular(layers=2, antennas=1, thickness=5)
    law = sfim.Multipath(paths=1, azimuth_deg=(azimuth, azimuth), zenith_deg=(70, 70), physical_signs=True)
    sensing = sfim.Sensing(azimuth_deg=[120], zenith_deg=[90])
    model = sfim.Downlink(sfim.Stack(geometry), sensing=sensing)
    drops = sfim.sample_drops(1, geometry, fading=law)
    design = sfim.optimize(model, drops, solver=sfim.Adam(iterations=200))
    figure = sfim.plot_pattern(design)
    true = [math.sin(math.radians(70)) / 2, math.cos(math.radians(70))]
    axis = figure.axes[panel]
    level = np.asarray(axis.images[0].get_array())
    assert axis.lines[0].get_xydata()[0] == pytest.approx(true)
    assert axis.get_title().startswith("User 1")
    assert figure.axes[0].lines[-1].get_xydata()[0] == pytest.approx([-0.5, 0])
    assert np.array(np.unravel_index(level.argmax(), level.shape))[::-1] / 80 - 1 == pytest.approx(true, abs=0.04)
    snr = 10 * np.log10(2 ** oracle.rates(design)[0, 0] - 1)
    assert level.max() == pytest.approx(snr - 129 - 20 * np.log10(drops.gain.abs().item()), abs=0.3)
    assert {"This stream's user", "Targets"} < {text.get_text() for text in figure.legends[0].texts}


@pytest.fixture
def design():
    model = randomized(small_link(drops=2))
    return sfim.capture(model, drops_for(model, 2))


def test_the_stack_is_drawn_from_the_designs_offsets_and_phases(design):
    axis = sfim.plot_stack(design, 1).axes[0]
    rate, user = design["rate_bps_hz"][1].max(0)
    stems, atoms = axis.collections
    lengths = [end[0] - start[0] for start, end in stems.get_segments()]
    np.testing.assert_allclose(lengths, design["offset_m"][1].flatten() / design.geometry.wavelength_m, atol=1e-12)
    tips = {
        tuple(end.round(6)): phase
        for (_, end), phase in zip(stems.get_segments(), design["phase_rad"][1].flatten(), strict=True)
    }
    for path, phase in zip(atoms.get_paths(), atoms.get_array(), strict=True):
        assert tips[tuple(path.vertices[:4].mean(0).round(6))] == phase
    assert {"Layer 1", "Layer 3", f"User {user + 1}\n{rate:.1f} bit/s/Hz"} <= {t.get_text() for t in axis.texts}


def test_phases_a_turn_apart_have_one_colour_and_users_count_from_one(design):
    image = sfim.plot_layers(design, 0, ["phases"]).axes[0].images[0]
    np.testing.assert_allclose(image.to_rgba(0.0), image.to_rgba(math.tau), atol=0.01)
    assert list(sfim.plot_gains(design).axes[0].images[0].get_extent()) == [0.5, 3.5, 3.5, 0.5]


def test_the_robustness_plot_is_a_cdf_that_states_its_errors():
    samples = torch.arange(12.0).view(2, 6, 1)
    axis = plot_robustness(samples[:, 0], samples, sfim.Impairments(phase_deg=10, channel_nmse=0.01)).axes[0]
    assert "CDF" in axis.get_ylabel()
    assert axis.get_title().endswith("phases 10°, channel NMSE 0.01")
    rates, shares = axis.lines[1].get_data()
    assert shares[rates == 2].max() == pytest.approx(3 / 12)


def test_every_curve_lies_within_its_axes():
    rows = [
        Row(panel, curve, x, panel * (x + curve), None, 1, (-9) ** panel if curve else None)
        for panel in (1, 2, 3)
        for curve in (0, 1)
        for x in (1, 2)
    ]
    rows.append(Row(2, ReferenceCurve("far", "Far above", Look("k", "x", "-")), 1, 90, 1, 1))
    for axis in plot_curves(rows, Layout(["x"], ["c"], ["p"], METRICS["mean_sum_rate"], baseline=0)).axes:
        (low, high) = axis.get_ylim()
        values = np.concatenate([line.get_ydata() for line in axis.lines])
        assert low <= values.min()
        assert values.max() <= high


LAYOUT = Layout(["x"], ["architecture"], [], METRICS["mean_sum_rate"])


def test_an_architecture_has_one_colour_in_every_figure():
    def colour_of_last(*names, **changes):
        rows = [Row(None, name, 1, 1, 0, 1) for name in names]
        return plot_curves(rows, LAYOUT._replace(**changes)).axes[0].lines[-1].get_color()

    of_sfim = colour_of_last("sfim")
    assert of_sfim == colour_of_last("rsim", "hsim", "sfim") == colour_of_last(["rigid", "morph"], "sfim")
    assert of_sfim == colour_of_last(None, curve=[], architecture="sfim")
    taken = {colour_of_last(name) for name in ("rsim", "hsim", "dsim", "sfim")}
    assert len(taken) == 4
    assert not taken & {colour_of_last(*range(n), curve=["seed"]) for n in range(1, 8)}


def test_a_point_that_creates_energy_is_hollow():
    rows = [Row(None, "sfim", x, 2 * x, 0, 4, creating_energy=count) for x, count in ((1, 0), (2, 1), (3, 0))]
    figure = plot_curves(rows, LAYOUT)
    (hollow,) = (line for line in figure.axes[0].lines if line.get_markerfacecolor() == "w")
    assert hollow.get_xydata().tolist() == [[2, 4]]
    assert "Creates energy" in figure.legends[0].texts[-1].get_text()
    assert len(plot_curves(rows[::2], LAYOUT).legends[0].texts) == 1


@pytest.mark.parametrize("size", [Size(), Size(7.16, 3, 12), Size(font_size=11)])
def test_the_legend_fits_a_figure_of_any_size(size):
    curves = ["rsim", "sfim", *(ReferenceCurve(name, f"Array {name}", Look("k", "x", "-")) for name in "abc")]
    rows = [Row(None, curve, x, x, 0, 4, rf_chains=4 * x) for curve in curves for x in (1, 2)]
    figure = plot_curves(rows, LAYOUT._replace(size=size))
    rasterized(figure)
    (legend,) = figure.legends
    (axis,) = figure.axes
    points = size.font_size or 8
    assert legend.get_window_extent().x0 >= 0
    assert legend.texts[-1].get_text() == "Array c, 4 or 8 RF chains"
    assert figure.get_figwidth() == (size.width or 3.5)
    assert size.height in (None, figure.get_figheight())
    assert axis.xaxis.label.get_fontsize() == points
    assert {text.get_fontsize() for text in (*legend.texts, *axis.get_yticklabels())} == {points * 7 / 8}


USERS_PARAMS = {
    "image.origin": "lower",
    "image.cmap": "gray",
    "image.aspect": "auto",
    "image.interpolation": "bicubic",
    "axes.prop_cycle": mpl.cycler(color=["w"]),
    "axes.facecolor": "k",
    "axes.xmargin": -0.2,
    "axes.grid": True,
    "lines.linestyle": "none",
    "text.color": "w",
    "text.usetex": True,
    "xtick.labelbottom": False,
}


@pytest.mark.parametrize("name", ["plot_gains", "plot_layers", "plot_stack", "curves"])
def test_a_users_rc_params_do_not_change_a_picture(design, name):
    def drawn():
        rows = [Row(None, "sfim", x, x, 1, 4) for x in (1, 2)]
        return rasterized(plot_curves(rows, LAYOUT) if name == "curves" else getattr(sfim, name)(design))

    usual = drawn()
    with mpl.rc_context(USERS_PARAMS):
        assert np.array_equal(drawn(), usual)
        assert mpl.rcParams["image.origin"] == "lower"


def test_a_picture_takes_the_users_typeface(design):
    with mpl.rc_context({"font.family": "serif"}):
        assert sfim.plot_gains(design).axes[0].xaxis.label.get_fontfamily() == ["serif"]


def test_a_cell_with_a_constant_amplitude_is_not_magnified_to_its_rounding():
    cell = sfim.Cell([0.0, 1.0, 2.0], [0.9, 0.9 + 1e-12, 0.9])
    assert sfim.plot_cell(cell).axes[0].get_ylim() == pytest.approx(20 * math.log10(0.9) + np.array([-0.5, 0.5]))


def test_the_focal_spot_is_on_the_marked_user():
    geometry = sfim.Geometry.regular(layers=1, nx=24, nz=24, antennas=1, thickness=12)
    model = sfim.Downlink(sfim.Stack(geometry, "rsim", near_field=True), power_dbm=-60)
    design = sfim.optimize(model, sfim.drops_at([[0.04, 0.12, 0.05]], geometry), solver=sfim.Adam(iterations=60))
    axis = sfim.plot_field(design).axes[0]
    level = np.asarray(axis.images[0].get_array())
    (left, right, near, far) = axis.images[0].get_extent()
    row, column = np.divmod(level.argmax(), len(level)) / np.array(len(level) - 1)
    assert axis.lines[0].get_xydata()[0] == pytest.approx([0.04, 0.13])
    assert [left + (right - left) * column, near + (far - near) * row] == pytest.approx([0.04, 0.13], abs=0.008)
