from io import StringIO

import matplotlib
import numpy as np
import pandas as pd
import pytest

from abmda import InputError
from abmda._results import charts, plots
from abmda._results.diagnostics import autocorrelation
from abmda._results.groups import bands_group
from tests.random_models import specify
from tests.results.prior_results import Drifters, oddly_named, on_a_grid, prior_of

AGENTS = pd.DataFrame({"species": ["cat", "mouse", "mouse"], "x": [3, 0, 0], "y": [1, 2, 2]})


def dots(figure):
    return [each.get_offsets().data.round().tolist() for each in figure.axes[0].collections]


def test_the_end_state_shows_the_mean_behind_the_true_agents():
    figure = on_a_grid().result().plot_end_state(truth=AGENTS)
    red, _, blue = figure.axes[0].images[0].get_array().transpose(2, 0, 1)
    assert np.unravel_index((blue - red).argmax(), red.shape) == (2, 1)  # the cats, by (y, x)
    assert (red > blue).sum() == 11  # elsewhere only mice
    assert dots(figure) == [[[3, 1]], [[0, 2]]]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_truth_may_be_an_occupancy_over_all_times():
    result = on_a_grid().result()
    truth = 0 * result.occupancy["mean"].transpose()
    truth.loc[{"t": 5, "species": "mouse", "x": 2, "y": 0}] = 1
    truth.loc[{"t": 4}] = 1
    assert dots(result.plot_end_state(truth=truth)) == [[], [[2, 0]]]


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (AGENTS.drop(columns="y"), "truth has no 'y'"),
        (AGENTS.replace("cat", "cot"), "did you mean 'cat'"),
        (np.zeros((2, 4, 3)), "must be an occupancy"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused(truth, message):
    with pytest.raises(InputError, match=message):
        on_a_grid().result().plot_end_state(truth=truth)


def test_without_a_grid_the_end_state_goes_state_by_state():
    inject = [("fixed", {"t": 0, "site": "a"}, {"count": 10})]
    prior = prior_of(specify(Drifters(site=["a", "b", "c"]), 1, inject), draws=40)
    figure = prior.result().plot_end_state(truth=pd.DataFrame({"site": ["b"], "count": [7]}))
    mean, truth = (line.get_ydata().tolist() for line in figure.axes[0].lines)
    assert mean == prior.occupancy[:, 1].mean(axis=0).tolist() and truth == [0, 7, 0]


def test_the_autocorrelation_has_a_line_for_each_variable():
    result = on_a_grid().result()
    (axes,) = result.plot_autocorrelation().axes
    assert [each.get_text() for each in axes.get_legend().texts] == list(result.summary().index)
    rho = autocorrelation(result.posterior["detection"])
    assert axes.lines[-1].get_ydata() == pytest.approx(rho[:21])


def test_a_forecast_fans_out_from_its_past():
    past = on_a_grid().result()._groups["over_time"]
    values = np.array([1, 2])[:, None, None] * [3, 1, 2, 3, 4, 5] + np.zeros((2, 2, 6))
    future = bands_group(["species = cat", "a statistic"], values, first=6)
    cats, statistic = plots.with_intervals(charts.fans(future, past)).axes
    assert cats.lines[0].get_ydata() == pytest.approx(past["mean"].sel(series="species = cat"))
    assert cats.lines[1].get_xydata().tolist() == [
        [5, cats.lines[0].get_ydata()[-1]],
        [6, 3],
        [7, 6],
    ]
    corners = [each.get_paths()[0].vertices for each in statistic.collections]
    assert [sorted(set(each[each[:, 0] == 7, 1])) for each in corners] == [[2, 10], [4, 8]]


@pytest.mark.parametrize("plot", ["plot_autocorrelation", "plot_end_state", "plot_over_time"])
def test_dollar_signs_stay_text(plot):
    svg = StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        getattr(oddly_named().result(), plot)().savefig(svg, format="svg")
    assert r"$\x$" in svg.getvalue() and r"\$" not in svg.getvalue()
