"""Any function of the state runs, on the fastest path that gives what Python gives."""

import dataclasses
import enum
import functools
import math
import tracemalloc
import types
from collections import namedtuple
from functools import partial

import numba
import numpy as np
import pytest
import sympy
from scipy import interpolate, sparse, special
from scipy.integrate import quad
from scipy.stats import norm

import stickycv as sc
from stickycv._compiler import compile_function
from stickycv._compiler.functions import DRIFT

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

HARMONIC = sc.models.harmonic_shear()
POINTS = 1.5 * np.random.default_rng(0).standard_normal((21, 2))
A = np.array([[-1.0, 0.5], [0.25, -2.0]])
SPARSE = sparse.csr_array(A)
SPLINE = interpolate.CubicSpline(np.linspace(-6, 6, 25), -np.tanh(np.linspace(-6, 6, 25)))
TABLE = {"k": 2.0, "shift": np.array([0.5, 1.5]), "inner": {"n": 3}}
WEAK = {"eta": 0.05, "dt": 0.005, "discard": 10, "seed": 0}
W, WIDE = 2, 100
u, v = sympy.symbols("u v")


@dataclasses.dataclass
class Springs:
    k: float
    load: float = 0.25

    @property
    def half(self):
        return self.k / 2

    def pull(self, z, softer=False):
        return self.load - (self.half if softer else self.k) * z

    def __call__(self, x):
        return self.pull(x[0]), self.pull(x[1], softer=True)

    def one_sided(self, x):
        return (self.pull(x[0]) if x[0] > 0 else 0.0), self.pull(x[1])


class Stiffer(Springs):
    def __call__(self, x):
        return 2 * np.array(super().__call__(x))


class Remembers:
    """Keeps its argument, and returns the same array every time, as force fields do."""

    def __init__(self):
        self.force = np.empty(2)

    def __call__(self, x):
        self.positions = x
        np.negative(self.positions, out=self.force)
        return self.force


class Constants:
    k = 3.0


class Pair(namedtuple("Pair", "a b")):
    def total(self):
        return self.a + self.b


SPRINGS, PAIR, MEMORY = Springs(3.0), Pair(1.0, 2.0), {}


def scaled(k, shift, x, *, power):
    return shift - k * x[0], -(x[1] ** power)


def logged(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords)

    return wrapper


def memoised(x):
    MEMORY["last"] = x[0]
    return -MEMORY["last"], -x[1]


def distances(x):
    r = np.stack([x, 2 * x[::-1], x + 1])
    return np.linalg.norm(r[:, None] - r[None], axis=-1).sum(axis=0)[:2] - r.mean(axis=0)


def list_of_integers(x):
    force = [0] * len(x)
    for i in range(len(x)):
        force[i] = -x[i] if x[i] > -1 else 1
    return force


def long_loop(x):
    total = 0.0
    for i in range(600):  # too long to trace, so Numba itself must get this right
        total += x[i % 2] * (W**-2 + WIDE**12 * 1e-24 + (-1) ** i) + TABLE["k"] * SPRINGS.k
    return total / 600, x[2 ** (len(x) - 2)]


def lambdified(*entries):
    return sympy.lambdify([[u, v]], sympy.Matrix(entries))


CASES = {
    "callable object": (SPRINGS, "lanes"),
    "bound method": (SPRINGS.one_sided, "lane by lane"),
    "subclass": (Stiffer(1.0), "python"),
    "object with state": (Remembers(), "python"),
    "dictionary with state": (memoised, "python"),
    "positional partial": (partial(scaled, 2.0, 1, power=3), "lanes"),
    "partial of NumPy": (partial(np.dot, A), None),
    "ufunc": (np.negative, "lanes"),
    "method of an array": (A.dot, "python"),
    "decorated": (logged(lambda x: -x), "lanes"),
    "dictionary": (lambda x: TABLE["shift"] - TABLE.get("k") * x ** TABLE["inner"]["n"], "lanes"),
    "dictionary, if": (lambda x: TABLE["shift"] * x if x[0] > TABLE["k"] else -x, "lane by lane"),
    "dataclass": (lambda x, p=SPRINGS: (-p.k * x[0], p(x)[1]), "lanes"),
    "class": (lambda x: (-Constants.k * x[0], -PAIR.total() * x[1]), "lanes"),
    "special": (lambda x: special.erf(x) + special.expit(x), "lanes"),
    "rarer special": (lambda x: special.j1(x), "python"),
    "spline": (SPLINE, "python"),
    "sparse": (lambda x: SPARSE @ x, "python"),
    "axis": (distances, "lanes"),
    "SymPy column": (lambdified(-u * sympy.exp(v), 1), "lanes"),
    "SymPy pieces": (
        lambdified(sympy.Piecewise((1 - u, u > 1), (v, (u < 0) & (v > 0)), (0, True)), -v),
        "lanes",
    ),
    "comprehension": (lambda x: [-x[i] for i in range(2)], "lanes"),
    "generator": (lambda x: (sum(z**2 for z in x), float(x[0] > 0)), "lanes"),
    "negative power": (lambda x: (-x[0] - 40 * W**-2 * max(x[0] - 0.5, 0.0), 0.0), "lanes"),
    "power, if": (lambda x, L=2: x * L**-2 if x[0] > 0 else x * 10**W, "lane by lane"),
    "pow": (lambda x: (pow(W, -2) * x[0], 0.0), "lanes"),
    "long loop": (long_loop, "lanes"),
    "list of integers": (list_of_integers, "python"),
    "NumPy's flags": (lambda x: ((x[0] > 0.5) + (x[1] > 0.5), 0.0), "lanes"),
    "Python's flags": (lambda x: ((math.sin(x[0]) > 0) + (math.sin(x[1]) > 0), 0.0), "python"),
    "products of flags": (lambda x: ((x[0] > 0) * (x[1] > 0) + (x[1] > 1), 0.0), "lanes"),
    "negated flags": (lambda x: ((not x[0] > 0) + (not x[1] > 0), 0.0), "python"),
    "flags, if": (lambda x: x * ((x[0] > 0) + (x[1] > 0)) if x[0] < 9 else x, "python"),
    "counted flags": (lambda x: (np.sum(x > 0), (x > 0).astype(float).mean()), "lanes"),
    "nan_to_num": (lambda x: -x + np.nan_to_num(np.sqrt(1 - x * x)), "lane by lane"),
    "nan_to_num of a list": (lambda x: np.nan_to_num([np.sqrt(x[0]), x[1]]), "python"),
}


@pytest.mark.parametrize("drift, path", CASES.values(), ids=CASES)
def test_each_kind_of_callable_gives_what_python_gives(drift, path):
    with np.errstate(invalid="ignore"):
        expected = [np.array(drift(x), float).ravel() for x in POINTS]
    found = HARMONIC.replace(drift=drift).evaluate(POINTS).drift
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    compiled = compile_function(DRIFT, drift, 2, 2)
    assert path in (None, compiled.path)  # older NumPy gives its ufuncs no signature
    assert bool(compiled.reason) == (compiled.path != "lanes")


@pytest.mark.parametrize(
    "define, read",
    [
        ("class P(enum.Enum): K = {}", "P.K.value"),
        ("class P(enum.IntEnum): K = {}\nk = P.K", "k.value"),
        ("class P: k = {}", "P.k"),
        ("class P:\n def k(self): return {}\np = P()", "p.k()"),
        ("class P(namedtuple('P', 'a')):\n def k(self): return {}\np = P(0)", "p.k()"),
        ("p = types.SimpleNamespace(inner=types.SimpleNamespace(k=[{}]))", "p.inner.k[0]"),
        ("p = dict(k={})", "p['k']"),
        ("p = types.SimpleNamespace(k={})", "getattr(p, 'k', 0)"),
        ("def k(): pass\nk.value = {}\nf = numba.njit(lambda z: z)", "f(k.value)"),
        ("k = np.poly1d([{}])", "k(0)"),
        ("k = np.frompyfunc(lambda z: {}, 1, 1)", "k(0)"),
    ],
)
def test_a_redefined_parameter_takes_effect_wherever_it_is_kept(define, read):
    cell = {"enum": enum, "namedtuple": namedtuple, "types": types, "np": np, "numba": numba}
    exec(f"def drift(x): return -{read} * x[0], 0.0", cell)
    for k in (1, 4):
        exec(define.format(k), cell)
        assert HARMONIC.replace(drift=cell["drift"]).evaluate([1, 0]).drift[0] == -k


def test_a_large_matrix_is_copied_once():
    matrix = -np.eye(1500)
    model = sc.Model(lambda x: matrix @ x, np.ones_like, {"x": lambda x: x[0]}, np.ones(1500))
    compile_function(DRIFT, lambda x: A @ x if x[0] else x, 2, 2)  # Numba's own imports
    tracemalloc.start()
    try:
        assert compile_function(DRIFT, model.drift, 1500, 1500).path == "lane by lane"
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * matrix.nbytes


def test_a_negative_power_of_an_integer():
    def mean(eta):
        def density(x):
            return np.exp(eta * x - x**2 / 2 - 5 * max(x - 0.5, 0) ** 2)

        return quad(lambda x: x * density(x), -9, 9)[0] / quad(density, -9, 9)[0]

    w = 2
    model = sc.Model(
        lambda x: -x[0] - 40 * w**-2 * max(x[0] - 0.5, 0.0), lambda x: 1, {"x": lambda x: x[0]}, [0]
    )
    result = sc.estimate(model, "synchronous", time=200, **WEAK)
    truth = (mean(0.05) - mean(0)) / 0.05  # 0.60, where 2**-2 = 0 would give 1
    assert abs(result["x"].value - truth) < 4 * result["x"].stderr < 0.05 and result.vectorized


def test_a_sum_of_flags():
    observables = {"either": lambda x: (x[0] > 0.5) + (x[1] > 0.5)}
    model = sc.Model(np.negative, np.ones_like, observables, [0, 0])
    result = sc.estimate(model, "synchronous", time=1000, **WEAK)
    found, truth = result["either"], (norm.cdf(0.5) ** 2 - norm.cdf(0.45) ** 2) / 0.05
    assert truth == pytest.approx(0.487, abs=0.01)  # a count would give 0.71
    assert abs(found.value - truth) < 4 * found.stderr < 0.05 and result.vectorized
