from pathlib import Path

import numpy as np
import pytest
from matplotlib import dates
from PIL import Image
from scipy import stats
from support import TWO_FIELDS, sample
from tabled import JANUARY, UNPLACED, tabled

from spdebridge_cli.figures import bands, estimates, functions, maps, residuals, series
from spdebridge_cli.figures.layers import ShownPaths
from spdebridge_cli.storage.unknowns import unknowns_of

pytestmark = pytest.mark.usefixtures("unchecked_grid")

PLATE = {"spde__domain__length": [2, 1], "grid__modes": [3, 2], "grid__points": None}
BRIEF = {"chains": 2, "bridge": {"warmup": 20, "draws": 20, "tempering": "none"}}


def figures(cli, *arguments):
    assert cli("plot", *arguments, "-o", "out").code == 0
    return {path.name for path in Path("out").iterdir()}


def named(command, name, **overrides):
    return sample(command, options={"output": Path(f"{name}.h5")}, **overrides).path


def test_results_that_belong_together_are_compared(cli):
    commands = {"b": "bridge", "r": "reject-sample", "c": "cpm", "f": "forward", "g": "guide"}
    drawn = figures(cli, *(named(command, name) for name, command in commands.items()))
    wanted = ["b.heatmaps", "b.states", "b.modes", "b.traces", "g.weights", "b.rejection", "c.qq"]
    assert drawn >= {f"{name}.png" for name in wanted}


def test_a_rectangle_can_be_animated(cli):
    observation = {"operator": {"kind": "points", "at": [[1, 0.5]]}, "times": [0.5, 1], "noise_sd": 0.1}
    results = named("forward", "plate", **PLATE, observation=observation), named("forward", "rod")
    outcome = cli("plot", *results, "--animate")
    assert "rod.h5: gets no animation" in outcome.err
    with Image.open("figures/plate.animation.gif") as film:
        assert film.n_frames == 13  # which counts only those that differ


def test_a_rectangle_with_sensors(cli):
    observation = {"operator": {"kind": "points", "at": [["pi / 3", 0.5]]}, "times": [0.5, 1], "noise_sd": 0.1}
    drawn = figures(cli, named("bridge", "a", **PLATE, observation=observation), "--format", "pdf")
    assert drawn == {
        f"a.{name}.pdf" for name in ("snapshots", "sensors", "readings", "residuals", "innovations", "modes", "traces")
    }


def test_a_name_is_not_typeset_as_mathematics(cli):
    figures(cli, named("forward", r"$\nope{$ [red]", observation=None), "--format", "svg")
    assert r"$\nope{$ [red]" in next(Path("out").iterdir()).read_text()


def test_a_result_without_paths(cli):
    empty = named("reject-sample", "a", sampler__reject__tolerance=1e-9)
    assert "No path came within the tolerance" in cli("summary", empty).out
    assert "holds no whole paths" in cli("plot", empty).err
    assert "holds no draws" in cli("export", empty).err


def test_results_of_different_models_are_not_compared(cli):
    outcome = cli("plot", named("cpm", "c"), named("forward", "f", spde__noise__sigma=0.1, output__paths=0))
    assert "differ in their model" in outcome.err
    assert "qq" not in outcome.out


def test_results_of_different_times_are_not_compared(cli):
    outcome = cli(
        "plot", named("cpm", "c", output__paths=0), named("forward", "f", observation__times=[0.5], output__paths=0)
    )
    assert "differ in their model, grid or data" in outcome.err


def shown(figure):
    return [panel for panel in figure.axes if panel.get_visible() and panel.get_label() != "<colorbar>"]


def titles(figure):
    return [panel.get_title() for panel in shown(figure)]


def line(panel, label):
    [found] = [handle for handle, own in zip(*panel.get_legend_handles_labels(), strict=True) if own.startswith(label)]
    return (found.lines[0] if hasattr(found, "lines") else found).get_xydata()


def bridged(text, keys=None, **overrides):
    return ShownPaths(sample("bridge", tabled(text, keys, sampler=BRIEF, **overrides)))


def test_replicates_are_drawn_at_their_dates_and_places_under_the_users_headings():
    text = "Day,Depth (m),A,B\n2024-01-01,10.3,1,2\n2024-01-11,10.3,3,\n2024-01-11,10.7,4,5\n"
    keys = {"time": "Day", "x": "Depth", "value": ["A", "B"]}
    paths = bridged(text, keys, spde__domain__origin=10, **UNPLACED, **JANUARY)
    figure = bands.states(paths)
    assert titles(figure) == ["2024-01-01", "2024-01-11", "2024-02-01, forecast"]
    assert line(figure.axes[0], "measured").tolist() == [[10.3, 1], [10.3, 2]]
    assert line(figure.axes[1], "measured").tolist() == [[10.3, 3], [10.7, 4], [10.7, 5]]
    assert figure.axes[2].get_xlabel() == "Depth (m)"
    figure = bands.at_sensors(paths)
    assert titles(figure) == ["x = 10.3", "x = 10.7"]
    assert [dates.num2date(day).day for day in line(figure.axes[0], "measured")[:, 0]] == [1, 1, 11]
    assert residuals.residuals(paths).axes[1].get_xlabel() == "Depth (m)"


@pytest.mark.parametrize(
    ("headings", "operator", "wanted"),
    [
        ("$top$,Fühler", {"kind": "points", "at": [0.3, 0.7]}, ["$top$ (x = 0.3)", "Fühler (x = 0.7)"]),
        ("0.3,0.7", {"kind": "points"}, ["x = 0.3", "x = 0.7"]),
        ("a,b", {"kind": "projection", "modes": [4, 2]}, ["a (mode 4)", "b (mode 2)"]),
        ("a,b", {"kind": "averages", "weights": ["x", "x^2"]}, ["a (weight x)", "b (weight x^2)"]),
    ],
)
def test_sensors_carry_their_names(headings, operator, wanted):
    paths = bridged(f"time,{headings}\n1,1,2\n2,3,\n", observation__operator=operator)
    assert titles(bands.at_sensors(paths)) == wanted
    assert len(shown(residuals.innovations(paths))) == 4


@pytest.mark.parametrize(("headings", "label"), [("a (°C),b (°C)", "u (°C)"), ("T (top),T (bottom)", "u")])
def test_a_unit_that_all_headings_share_labels_the_field(headings, label):
    assert bands.states(bridged(f"time,{headings}\n1,1,2\n")).axes[0].get_ylabel() == label


def test_moving_sensors_are_read_where_they_were():
    rows = "".join(f"{i / 4},{i / 17},{np.sin(i)}\n" for i in range(1, 17))
    figure = bands.at_sensors(bridged(f"time,x,value\n{rows}", observation__noise_sd=1e-4, **UNPLACED))
    np.testing.assert_allclose(line(figure.axes[1], "measured").T, [np.sin(range(1, 17))] * 2, atol=1e-3)


def test_an_image_stands_beside_its_mean():
    rows = "".join(f"{t},{x / 8},{y / 9},{x + 10 * y + t}\n" for t in (1, 2) for x in range(8) for y in range(9))
    paths = bridged(f"time,x,y,value\n{rows}", spde__domain__length=[1, 1], grid__modes=[2, 2], **UNPLACED)
    figure = maps.snapshots(paths)
    assert [panel.get_ylabel() for panel in shown(figure)[::5]] == ["data\ny", "one sample\ny", "mean\ny", "sd\ny"]
    [image] = figure.axes[titles(figure).index("t = 2")].collections
    np.testing.assert_array_equal(image.get_array(), np.arange(8) + 10 * np.arange(9)[:, None] + 2)


def test_a_field_that_stands_still_is_mapped_once():
    rows = "".join(f"1,{x / 4},{y / 4},{x}\n" for x in range(4) for y in range(4))
    white = {"kind": "white", "sigma": 1}
    still = {"domain": {"length": [1, 1], "boundary": "neumann"}, "damping": 0, "initial_noise": white}
    figure = maps.snapshots(bridged(f"time,x,y,value\n{rows}", spde=still, grid__modes=[2, 2], **UNPLACED))
    assert [title for title in titles(figure) if title] == ["t = 1"]


def test_an_unobserved_margin_does_not_set_the_colour_scales():
    rows = "".join(f"1,{x / 10},{y / 10},0\n" for x in range(1, 6) for y in range(1, 6))
    wild = {"spde__noise": {"kind": "white", "sigma": 30}, "spde__diffusivity": 0, "spde__reaction": 0}
    grid = {"modes": [6, 6], "points": [12, 12], "horizon": 1, "steps": 1}
    paths = bridged(f"time,x,y,value\n{rows}", spde__domain__length=[1, 1], grid=grid, **wild, **UNPLACED)
    panels = {panel.get_ylabel(): panel for panel in shown(maps.snapshots(paths))}
    sd = paths.result["summary/sd"][-1]
    assert panels["sd\ny"].images[0].norm.vmax < sd.max() / 3
    assert panels["one sample\ny"].images[0].norm.vmax < sd.max()


def test_a_single_profile_is_one_panel_along_the_domain():
    rows = "".join(f"1,{i / 17},{np.sin(i)}\n" for i in range(1, 17))
    along, _ = bands.at_sensors(bridged(f"time,x,value\n{rows}", **UNPLACED)).axes
    np.testing.assert_allclose(line(along, "measured"), [[i / 17, np.sin(i)] for i in range(1, 17)])


def test_fields_have_their_own_names_and_scales_and_a_held_end_is_no_mode(cli):
    paths = ShownPaths(sample("bridge", TWO_FIELDS))
    figure = maps.heatmaps(paths)
    means = [figure.axes[titles(figure).index(f"{name}: mean")].collections[0] for name in ("u", "η")]
    np.testing.assert_array_equal([mean.get_array() for mean in means], paths.result["summary/mean"].swapaxes(0, 1))
    assert means[0].norm.vmax > 3 * means[1].norm.vmax
    assert [panel.get_ylabel() for panel in bands.states(paths).axes[:2]] == ["u", "η"]
    assert titles(bands.at_sensors(paths)) == ["η, x = 0.5", "η, x = 1.5"]
    assert paths.truth[-1].argmax() == 6  # the held end, after two added modes
    assert {panel.get_ylabel() for panel in shown(series.mode_paths(paths))} <= {
        f"mode {j} of {name}" for j in range(1, 5) for name in ("u", "η")
    }
    assert [title.partition(",")[0] for title in titles(series.traces(paths.result))[:3]] == [
        "D",
        "λ",
        "the log weight",
    ]
    assert line(estimates.over_priors(paths.result).axes[0], "truth")[0, 0] == paths.result["truth/D"]
    across, up = estimates.pairs(paths.result).axes[2].lines[0].get_data()
    np.testing.assert_array_equal([across, up], [paths.result[f"posterior/{name}"].ravel() for name in "Dλ"])
    assert figures(cli, paths.result.path) >= {f"{paths.result.path.stem}.{name}.png" for name in ("unknowns", "pairs")}


def test_priors_are_drawn_with_their_densities():
    laws = {
        "lognormal(1, 2)": stats.lognorm(2, scale=np.e),
        "uniform(-1, 3)": stats.uniform(-1, 4),
        "halfnormal(2)": stats.halfnorm(0, 2),
        "gamma(3, 2)": stats.gamma(3, scale=0.5),
    }
    parameters = {f"p{i}": prior for i, prior in enumerate(laws)}
    result = sample("forward", spde__parameters=parameters, spde__initial="1e-6 * (p0 + p1 + p2 + p3)")
    for unknown, law in zip(unknowns_of(result), laws.values(), strict=True):
        x = law.ppf(np.linspace(0.02, 0.98, 30))
        np.testing.assert_allclose(estimates.prior_density(unknown, x, False), law.pdf(x), rtol=0.08)
        assert not estimates.prior_density(unknown, np.array([-1.1]), False)


def test_the_map_of_a_function_has_the_shore_in_its_own_kilometres():
    domain = {"outline": [[10, -0.05], [10.2, -0.05], [10.1, 0.05]], "coordinates": "degrees"}
    function = {"prior": "normal(0, 1)", "over": [[-12, 12], [-6, 6]], "scale": 20, "coefficients": 9}
    spde = {"domain": domain, "diffusivity": 1, "functions": {"f": function}, "reaction": "f(x, y)"}
    data = {"spde": spde, "grid": {"modes": 4, "horizon": 1, "steps": 2}, "sampler": {"forward": {"draws": 20}}}
    (shore,) = functions.over_priors(sample("forward", data)).axes[0].lines
    # On the equator, a degree of longitude is 111.3 km and one of latitude 110.6.
    np.testing.assert_allclose(np.nanmax(shore.get_xydata(), axis=0), [11.13, 5.53], atol=0.01)


@pytest.mark.parametrize("differs", [False, True])
def test_in_a_study_the_map_of_a_function_has_the_shores_of_its_experiments(differs):
    function = {"prior": "normal(0, 1)", "over": [[0, 3], [0, 1]], "scale": 3, "coefficients": 9}
    declared = {"functions": {"f": function}}
    own, shared = (declared, {}) if differs else ({}, declared)
    spde = {"diffusivity": 1, "reaction": "f(x, y)"} | shared
    experiments = {
        name: {"spde": {"domain": {"outline": [[0, 0], [width, 0], [1, 1]]}} | own}
        for name, width in {"small lake": 2, "large lake": 3, "again": 3}.items()
    }
    data = {"spde": spde, "grid": {"modes": 4, "horizon": 1, "steps": 2}, "sampler": {"forward": {"draws": 20}}}
    figure = functions.over_priors(sample("forward", data | {"experiments": experiments}))
    maps = [panel for panel in figure.axes if panel.get_title().endswith("median")]
    widths = [[np.nanmax(shore.get_xdata()) for shore in panel.lines] for panel in maps]
    assert widths == ([[2], [3], [3]] if differs else [[2, 3]])
