"""A result as a table, a figure and a number."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import stickycv as sc

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

MODEL = sc.models.ornstein_uhlenbeck().replace(
    observables={"position": lambda x: x[0], "powers": lambda x: (x[0] ** 2, x[0] ** 3)},
    reference_means=None,
)
RUN = {"dt": 0.05, "time": 300, "burn_in": 5, "seed": 0}
ENTRIES = ["position", "powers[0]", "powers[1]"]


@pytest.fixture(scope="module")
def result():
    return sc.likelihood_ratio(MODEL, window=6.4, controls="auto", **RUN)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_row_for_each_number(result):
    frame = pd.DataFrame(result.table()).set_index("observable")
    assert list(frame.index) == ENTRIES
    for name, row in frame.iterrows():
        found, plain = result[name], result.uncontrolled[name]
        assert (row.value, row.stderr, row.reliable) == (found.value, found.stderr, result.reliable)
        assert (row.low, row.high) == found.interval()
        assert row.gain == pytest.approx((plain.stderr / found.stderr) ** 2)
    assert "gain" not in result.uncontrolled.table()


def test_a_sweep_has_the_rows_of_each_eta():
    swept = sc.sweep(MODEL, "synchronous", etas=[0.1, 0.2], discard=30, **RUN)
    frame = pd.DataFrame(swept.table())
    assert list(frame.eta) == 3 * [0.1] + 3 * [0.2] and list(frame.observable) == 2 * ENTRIES
    assert list(frame.value[::3]) == pytest.approx([1, 1])
    assert frame.value[5] == swept.results[1]["powers[1]"].value


def test_float(result):
    assert float(result["position"]) == result["position"].value
    assert float(result["powers[1]"]) == result["powers"].value[1]
    with pytest.raises(TypeError, match=r"shape \(2,\)"):
        float(result["powers"])


def test_the_figure_holds_the_running_estimate_its_band_and_the_curve(result):
    axes = result.plot()
    assert axes.shape == (2, 2)
    found, (running, by_lag) = result["position"], axes[0]
    np.testing.assert_array_equal(running.lines[0].get_data(), (found.times, found.running))
    np.testing.assert_array_equal(by_lag.lines[0].get_ydata(), result.curve["position"])
    t, y = running.collections[0].get_paths()[0].vertices.T
    half_width = student.ppf(0.975, found.degrees_of_freedom) * found.stderr
    assert np.ptp(y[t == found.times[-1]]) == pytest.approx(2 * half_width)
    assert [line.get_label() for line in axes[1, 0].lines] == ENTRIES[1:]


def test_the_figure_of_one_entry_and_of_a_result_in_doubt(result):
    ax = result.means.plot("powers[1]")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.means["powers[1]"].running)
    with pytest.raises(ValueError, match="unknown observable 'x'"):
        result.plot("x")

    never_parted = sc.estimate(MODEL, eta=1e-12, **RUN)  # its error bars are infinite
    figure = never_parted.plot()[0].figure
    figure.canvas.draw()
    assert "UNRELIABLE" in figure.get_suptitle()
