"""What a run does around its parameters: checkpoints, executors, files, warnings and errors."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
import pytest

import stickycv as sc
from stickycv._runtime import runner

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")


def drift(x, *, k, tilt):
    return tilt[0] - k * x[0], tilt[1] - x[1]


def noise(x, *, s):
    return s * np.sqrt(1 + x[0] ** 2 / 4)


def position(x):
    return x


def model(**changes):
    arguments = dict(drift=drift, observables={"x": position}, x0=[0.0, 0.0], noise=noise)
    return sc.Model(**arguments | {"parameters": {"k": 2, "tilt": [1, 0], "s": 1}} | changes)


RUN = dict(dt=0.05, time=60, burn_in=5, replicas=20, seed=0)
PAIRS = partial(sc.estimate, method="synchronous", eta=0.1, wrt=["s", "tilt"], **RUN)
ONE_PATH = partial(sc.likelihood_ratio, window=4, wrt=["k", "tilt"], **RUN)


@pytest.mark.parametrize("run", [PAIRS, ONE_PATH], ids=["pairs", "one path"])
def test_no_bit_depends_on_how_the_run_is_cut(run, tmp_path, monkeypatch):
    whole, path = run(model()), tmp_path / "run"
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert run(model(), executor=executor) == whole

    def interrupt(fraction):
        if fraction > 0.4:
            raise KeyboardInterrupt

    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        run(model(), time=31, replicas=16, checkpoint=path, threads=1, progress=interrupt)
    fractions = []
    assert run(model(), checkpoint=path, progress=fractions.append) == whole
    assert fractions[0] > 0.05

    for other, changes, cause in [
        (model().replace(parameters={"k": 2.5}), {}, "parameters is"),
        (model(noise=lambda x, *, s: s), {}, "noise differs"),
        (model(), {"wrt": "tilt"}, "wrt is"),
    ]:
        with pytest.raises(ValueError, match=f"another run.*{cause}"):
            run(other, checkpoint=path, **changes)


def test_a_derivative_does_not_depend_on_the_others_asked_for():
    assert PAIRS(model(), wrt="tilt[1]")["x", "tilt[1]"] == PAIRS(model())["x", "tilt[1]"]


def test_a_result_with_pairs_is_saved_shown_and_drawn(tmp_path):
    result = ONE_PATH(model())
    result.save(tmp_path / "result")
    loaded = sc.load(tmp_path / "result")
    assert loaded == result and loaded["x[0]", "tilt[1]"] == result["x[0]", "tilt[1]"]
    assert loaded.curve["x", "tilt"].shape == (len(result.lags), 2, 2)
    assert repr(loaded).splitlines()[1].split()[:3] == ["observable", "wrt", "response"]
    assert repr(loaded).splitlines()[5].split()[:2] == ["x[0]", "tilt[1]"]
    assert result.plot().shape == (2, 2) and result.plot(("x[1]", "k")).shape == (2,)
    plt.close("all")
    for key in ("x", ("x", "s"), ("x[2]", "k"), ("x", "k", "k"), 3):
        with pytest.raises(KeyError, match=r"unknown pair.*\('x', 'k'\)"):
            result[key]


def test_a_sweep_in_a_parameter():
    found = sc.sweep(model(), "synchronous", etas=[0.1, 0.2], wrt="tilt", discard=10, **RUN)
    fit = found.fit(("x[0]", "tilt[0]"))
    assert abs(fit.value - 1 / 2) < 4.5 * fit.stderr < 0.02


def test_a_warning_names_its_parameter():
    """Nothing that is observed depends on the second tilt."""
    result = PAIRS(model(observables={"first": lambda x: x[0]}), discard=10, time=500)
    (warning,) = result.warnings
    assert warning.startswith("with respect to tilt[1], first: the summand never varied")


def test_a_change_that_is_lost_to_rounding_is_noticed():
    assert any("eta is lost to rounding" in w for w in PAIRS(model(), eta=1e-15, wrt="s").warnings)


@pytest.mark.parametrize(("wrt", "friction"), [("f", None), ("beta", None), ("f", 1.0)])
def test_a_steady_difference_does_not_hide_that_excursions_are_few(wrt, friction):
    """It comes from the observable's own part, from unequal noises, or from inertia."""
    well = sc.Model(
        lambda x, *, f: 4 * x[0] * (1 - x[0] ** 2) + f,
        observables={"R": lambda x, *, f: x[0] + (1 + 100 * f) * x[0] ** 2},
        x0=[1.0],
        parameters={"f": 0.0},
        friction=friction,
    )
    for eta in (1e-4, 1e-8):
        result = sc.estimate(well, wrt=wrt, eta=eta, dt=0.01, time=100, burn_in=10, seed=0)
        assert any("too few excursions" in warning for warning in result.warnings)
    assert sc.estimate(well, wrt=wrt, eta=0.1, dt=0.01, time=2000, discard=50, seed=0).reliable


def test_a_default_for_eta_is_kept_with_a_warning():
    well = sc.models.double_well().replace(observables={"R": lambda x, *, eta=0.0: x[0] + eta})
    assert "has a default for eta" in sc.estimate(well, eta=0.1, dt=0.01, time=1).warnings[0]


def test_replace_and_pickle():
    first = model(reference_means={"x": [0.5, 0]})
    second = pickle.loads(pickle.dumps(first.replace(parameters={"k": 4})))
    np.testing.assert_array_equal(second.evaluate([1.0, 1.0]).drift, [-3, -1])
    assert not second.reference_means and first.replace(name="same").reference_means
    warm = first.replace(beta=2)
    assert (warm.noise, list(warm.parameters)) == (None, ["k", "tilt"])
    assert warm.replace(noise=[1, 0]).beta is None
    assert repr(warm) == "<Model model: dim=2, beta=2, parameters=['k', 'tilt'], ['x']>"


def test_beta_may_name_a_parameter_if_there_is_no_temperature():
    spring = sc.Model(
        lambda x, *, beta: 1 - beta * x, None, {"x": position}, [0], noise=1, parameters={"beta": 2}
    )
    found = PAIRS(spring, wrt="beta", eta=0.01, central=True, discard=10)["x", "beta"]
    assert abs(found.value + 1 / 4) < 4.5 * found.stderr < 0.1
    with pytest.raises(ValueError, match=r"change it with replace\(parameters=\{'beta'"):
        spring.replace(beta=3)


def test_a_temperature_with_no_bath_has_no_response_and_no_mean(tmp_path):
    chain = sc.Model(
        lambda q: (q[1] - 2 * q[0], q[0] - 2 * q[1] + q[2], q[1] - 2 * q[2]),
        observables={"q²": lambda q: q[1] ** 2},
        x0=[0, 0, 0],
        beta=[1, 1, 1],
        friction=[1, 0, 1],
    )
    result = PAIRS(chain, wrt="beta")
    assert result["q²", "beta[0]"].value < 0 and result["q²", "beta[1]"].value == 0
    assert result.means["q²", "beta[0]"].value > 0 and np.isnan(result.means["q²", "beta[1]"].value)
    result.save(tmp_path / "result")
    assert sc.load(tmp_path / "result") == result and "nan" in repr(result.means)


def test_a_pair_that_a_change_of_noise_cannot_part_is_told_why():
    spring = sc.Model(lambda x: -x, observables={"x²": np.square}, x0=[0.0])
    warning = PAIRS(spring, method="sticky", wrt="beta").warnings[0]
    assert "too few excursions" in warning and "use 'synchronous'" in warning


def test_paths_with_a_push_need_a_forcing():
    with pytest.raises(ValueError, match="no forcing for eta to scale"):
        sc.simulate(model(), "synchronous", eta=0.1, dt=0.05, time=1)


def overwrites(x, *, k, tilt):
    tilt += 1
    return tilt - k * x


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters": {"k": 2, "s": 1}}, "drift asks for 'tilt', which is not among"),
        ({"noise": 1.0}, "parameters has 's', which no function asks for"),
        ({"parameters": {"k": 2, "tilt": 1, "s": 1}}, r"tilt has shape \(\)"),
        ({"parameters": {"k": [2, 3], "tilt": [1, 0], "s": 1}}, r"k has shape \(2,\)"),
        ({"parameters": {"k": np.nan}}, r"parameters\['k'\] must be finite"),
        ({"parameters": {"k": "2"}}, r"parameters\['k'\] must hold real numbers"),
        ({"parameters": [2, 1]}, "parameters must map names"),
        ({"observables": {"E": lambda x, k=1: k * x}}, r"'E' takes k by place.*f\(x, \*, k\)"),
        ({"drift": lambda x, k, *, tilt: tilt - k * x}, "drift takes k by place"),
        ({"drift": lambda x, v: v - x, "parameters": {"v": 1}}, "drift takes v by place"),
        ({"drift": overwrites}, "must not change its parameter 'tilt'"),
        ({"forcing": lambda x, *, eta: x}, "forcing asks for eta, which only an observable"),
        ({"observables": {"R": lambda x, *, eta: eta}}, "asks for 'eta', which is not among"),
        ({"forcing": position, "parameters": {"eta": 1}}, "'eta', which here is the strength"),
        ({"noise": None, "parameters": {"beta": 1}}, "'beta', which here is the inverse temp"),
        ({"beta": 1.0}, "give beta or noise, not both"),
        ({"friction": 1.0}, "noise cannot be used with friction"),
        ({"noise": [1, 2, 3]}, "noise must be one number, or one for each of the 2"),
        ({"noise": [1, -1]}, "noise must not be negative"),
        ({"noise": [0, 0]}, "noise must be positive for at least one"),
        ({"noise": lambda x, *, s: (s, s, s)}, "noise must return a vector of length 2"),
        ({"noise": lambda x, *, s: s * np.sqrt(x - 1)}, "noise is not finite at the start"),
        ({"observables": None}, "needs observables"),
        ({"x0": None}, "needs x0"),
    ],
)
def test_a_faulty_model_is_refused(changes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        model(**changes)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"wrt": None}, "no forcing, so say with wrt=.*'k', 'tilt', 's'"),
        ({"wrt": "depth"}, "unknown name in wrt: 'depth'; choose from 'k'"),
        ({"wrt": "beta"}, "unknown name in wrt: 'beta'"),
        ({"wrt": "tilt[2]"}, r"no entry of 'tilt', of shape \(2,\)"),
        ({"wrt": ["k", "k"]}, "none twice"),
        ({"wrt": []}, "at least one"),
        ({"wrt": 0}, "wrt must be a name"),
        ({"central": "yes"}, "central must be True or False"),
        ({"method": "nemd", "central": True}, "central needs two copies"),
    ],
)
def test_a_faulty_call_is_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        PAIRS(model(), **arguments)


def test_a_change_must_leave_a_model():
    with pytest.raises(ValueError, match="would make beta -1"):
        PAIRS(sc.models.double_well(), wrt="beta", eta=-2)
    rooted = model(drift=lambda x, *, k, tilt: tilt + np.sqrt(k) - x).replace(parameters={"k": 0})
    with pytest.raises(ValueError, match="once eta changes k, drift is not finite"):
        PAIRS(rooted, wrt="k", central=True)
    with pytest.raises(ValueError, match="no usable derivative in k"):
        ONE_PATH(rooted)


def test_a_parameter_must_keep_the_period_of_the_box():
    ring = sc.Model(
        lambda x, *, n: -np.sin(n * x[0]),
        observables={"cos": np.cos},
        x0=[0.5],
        box=2 * np.pi,
        parameters={"n": 2},
    )
    for run in (PAIRS, ONE_PATH):
        with pytest.raises(ValueError, match="not periodic in its box, once n is changed"):
            run(ring, wrt="n")


def test_the_audit_checks_the_compiled_code_with_the_changed_parameter():
    def overflows(x, *, k):
        big = 2**40
        return -x[0] + (big * big > 0) * (k - 1)  # it is wrong once compiled, unless k = 1

    spring = sc.Model(overflows, None, {"x": position}, [0], parameters={"k": 1})
    with pytest.warns(RuntimeWarning, match="in Python but"):
        result = PAIRS(spring, wrt="k", discard=20, time=2, replicas=2)
    assert result["x", "k"].value == pytest.approx(1)


def test_the_exact_solvers_take_parameters_but_no_other_noise():
    spring = sc.Model(
        lambda x, *, k: -k * x, np.ones_like, {"x": position}, [0], parameters={"k": 4}
    )
    assert sc.exact.linear(spring)["x"].alpha == pytest.approx(1 / 4)
    with pytest.raises(ValueError, match="with one beta"):
        sc.exact.linear(spring.replace(noise=1))
    with pytest.raises(ValueError, match="do not ask for eta"):
        sc.exact.grid(spring.replace(observables={"R": lambda x, *, eta: eta}), (-3, 3))
