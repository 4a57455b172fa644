"""Answers, warnings and refusals are the same in any units, and about any origin."""

import re
import warnings
from collections import UserDict

import numpy as np
import pytest

import stickycv as sc

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

# A function that reads this runs in Python, so that one kernel serves for all units and models.
NOW = UserDict()
REDUCED = {"length": 1.0, "time": 1.0, "push": 1.0, "meter": 1.0, "origin": 0.0}


def reduced(x):
    return x / NOW["length"] - NOW["origin"]


def drift(x):
    return NOW["drift"](reduced(x)) * (NOW["length"] / NOW["time"])


def forcing(x):
    return NOW["forcing"](reduced(x)) * (NOW["length"] / NOW["time"] / NOW["push"])


def observable(x):
    return (NOW["observable"](reduced(x)) + NOW["origin"]) * NOW["meter"]


def position(z):
    return (np.asarray(z) + NOW["origin"]) * NOW["length"]


def model(b, x0=(0.0, 0.0), beta=1.0, F=np.ones_like, R=np.sum):
    """The mobility is 1, so that the unit of energy is length²/time."""
    NOW.update(drift=b, forcing=F, observable=R)
    beta *= NOW["time"] / NOW["length"] ** 2
    return sc.Model(drift, forcing, {"R": observable}, position(x0), beta, particle_dim=1)


def run(eta=0.5, **settings):
    """The arguments of a run, and the unit of its response."""
    settings = {"dt": 0.05, "time": 10} | settings
    times = {k: v * NOW["time"] for k, v in settings.items() if k in ("dt", "time", "window")}
    etas = {} if eta is None else {"eta": eta * NOW["push"]}
    return {"replicas": 4, "seed": 0} | settings | times | etas


def response(value):
    return value * NOW["push"] / NOW["meter"]


def estimated(estimator, *arguments, **settings):
    found = estimator(*arguments, **run(**settings))["R"]
    return response(found.value), response(found.stderr)


def spring(z):
    return -z


def wells(z):
    return 4 * z * (1 - z * z)


def swirl(z):
    return -z + 0.1 * np.array([z[1], -z[0]])


def solved(solver, *arguments, **settings):
    values = solver(*arguments, eta=0.3 * NOW["push"], **settings)["R"]
    variance = values.variance / NOW["meter"] ** 2 / NOW["time"]
    return response(values.alpha), response(values.response), variance


def fitted():
    settings = run(eta=None, time=2) | {"etas": NOW["push"] * np.array([0.2, 0.4, 0.8, 1.6])}
    fit = sc.sweep(model(wells), "synchronous", **settings | {"dt": 0.02 * NOW["time"]})
    fit = fit.fit("R", (1, 3, 9))
    return response(fit.value), response(fit.stderr), fit.chi2


def bounded(lipschitz):
    trap, L, T = model(spring), NOW["length"], NOW["time"]
    constants = {"lipschitz": lipschitz / T, "contraction": 0.9 / T, "radius": 0}
    paths = sc.simulate(trap, **run(time=2))
    F = np.sqrt(2) * L / T / NOW["push"]
    return sc.bounding_chain(trap, paths, forcing_bound=F, **constants).ravel() / L


SHEAR = {"F": lambda z: np.array([z[1], 0.0]), "R": lambda z: z[0] * z[1]}
KUBO = {"eta": None, "window": 0.8}
# Each with what it must say in reduced units, if anything.
CASES = {
    "sticky": (lambda: estimated(sc.estimate, model(wells), dt=0.02), "short against"),
    "unmixed": (
        lambda: estimated(sc.estimate, model(wells, beta=50), dt=0.02, time=2, x0=position(SPREAD)),
        "not mixed",
    ),
    "slow blow-up": (lambda: estimated(sc.estimate, model(spring), dt=2.05, time=500), "diverg"),
    "fast blow-up": (lambda: estimated(sc.estimate, model(wells), dt=0.9), "diverg"),
    "lost eta": (lambda: estimated(sc.estimate, model(spring), eta=1e-16)[:0], "eta is lost"),
    "gradient": (lambda: estimated(sc.green_kubo, model(wells), dt=0.02, time=2, **KUBO), ""),
    "no gradient": (lambda: estimated(sc.green_kubo, model(swirl), **KUBO), "is a gradient"),
    "identical": (lambda: estimated(sc.estimate, model(spring), "matched"), ""),
    "tagged": (
        lambda: estimated(sc.estimate, model(spring, R=lambda z: z[0]), "matched"),
        "their labels",
    ),
    "fit": (fitted, ""),
    "bound": (lambda: bounded(1.0), ""),
    "wrong bound": (lambda: bounded(0.999), "too small"),
    "linear": (lambda: solved(sc.exact.linear, model(swirl, x0=[3, 1], **SHEAR)), ""),
    "not linear": (
        lambda: solved(sc.exact.linear, model(lambda z: 1e-3 * np.sin(z) - z)),
        "not affine",
    ),
    "grid": (
        lambda: solved(sc.exact.grid, model(wells, [1.0]), position([-1.5, 1.5]), cells=24),
        "too small",
    ),
}
SPREAD = [[1, 1], [-1, -1], [1, -1], [1, 1]]


def outcome(case, units):
    """The numbers in reduced units, and what was said, without its numbers."""
    NOW.update(units)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            numbers, said = case(), [str(warning.message) for warning in caught]
        except (ValueError, sc.DivergenceError) as error:
            numbers, said = (), [f"{type(error).__name__}: {error}"]
    return numbers, re.sub(r"\[.*?\]|-?\d[\d.e+-]*", "#", "\n".join(said))


@pytest.mark.parametrize("name", CASES)
def test_units_and_origin_change_nothing(name):
    case, phrase = CASES[name]
    expected, said = outcome(case, REDUCED)
    assert phrase in said and (len(expected) or phrase)
    rng = np.random.default_rng(list(name.encode()))
    for exponents in [(-20, 20, 20, -20), (20, -20, -20, 20), *rng.uniform(-20, 20, (2, 4))]:
        scales = [*10.0 ** np.array(exponents), rng.choice([0, 1e4, -3e3])]
        units = dict(zip(REDUCED, scales, strict=True))
        numbers, says = outcome(case, units)
        if name == "lost eta":  # what else goes wrong then depends on the last bit
            says, said = says.split("\n")[0], said.split("\n")[0]
        assert says == said, units
        np.testing.assert_allclose(numbers, expected, rtol=1e-5, atol=1e-7, err_msg=str(units))


def test_a_checkpoint_tells_models_apart_in_any_units(tmp_path):
    for i, scale in enumerate([1e-20, 1e20]):
        NOW.update(REDUCED, length=scale, meter=scale, origin=1e4)
        settings = run(time=1, checkpoint=tmp_path / str(i))
        assert sc.estimate(model(spring), **settings) == sc.estimate(model(spring), **settings)
        with pytest.raises(ValueError, match="drift differs"):
            sc.estimate(model(lambda z: -z - 0.01 * (z > 2)), **settings)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_optical_trap_in_si_units():
    k = 4.1e-3
    trap = sc.Model(lambda x: -k * x[0], lambda x: 1.0, {"x": lambda x: x[0]}, [0], 1 / 4.1e-21)
    settings = {"eta": 2e-13, "time": 500 / k, "seed": 0}
    with pytest.raises(sc.DivergenceError):
        sc.estimate(trap, "synchronous", dt=2.05 / k, **settings)
    result = sc.estimate(trap, "synchronous", dt=0.05 / k, discard=30 / k, **settings)
    assert result.reliable and result["x"].value == pytest.approx(1 / k)


def test_what_is_lost_to_rounding_is_said():
    far = sc.Model(lambda x: 1000 - x[0], lambda x: 1.0, {"x": lambda x: x[0]}, [1000])
    settings = {"dt": 0.005, "time": 50, "discard": 30, "seed": 0}
    assert "eta is lost" in sc.estimate(far, "synchronous", eta=1e-13, **settings).warnings[0]
    least = sc.estimate(far, "synchronous", eta=3e-8, **settings)  # just above the limit
    assert least.reliable and least["x"].value == pytest.approx(1, abs=5e-4)
    frozen = sc.estimate(far.replace(beta=1e26), "synchronous", eta=1, **settings)
    assert "noise is lost" in frozen.warnings[0]
