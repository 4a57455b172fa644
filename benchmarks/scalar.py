"""Sticky coupling as a careful user of Numba would write it: one replica at a time.

NumPy's ziggurat samplers are the fastest source of noise that we found for it, and a tuned
loop draws −log U as an exponential. Each loop returns, for each replica, the estimates
and the fraction of time apart.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

fast = numba.njit(fastmath=True, error_model="numpy")
SIGMA6, BOX, WIDTH = 0.5, 5.0, 0.2


def harmonic(a: float, b: float) -> tuple[float, float]:
    return -a, -b


def cosine(a: float, b: float) -> tuple[float, float]:
    if max(abs(a), abs(b)) < math.pi:
        sin_a, sin_b = math.sin(a), math.sin(b)  # in half angles, the shear shares the second
        common = -8 * sin_a * sin_b
        return common * math.cos(a) * sin_b, common * math.cos(b) * sin_a
    return 4 * (min(max(a, -math.pi), math.pi) - a), 4 * (min(max(b, -math.pi), math.pi) - b)


def planar_loop(
    drift: Callable[..., Any], shear: Callable[[float], float], tuned: bool = True
) -> Any:
    drift, shear = fast(drift), fast(shear)

    @fast
    def run(rng: Any, replicas: int, steps: int, eta: float, dt: float) -> Any:
        s, out = math.sqrt(2 * dt), np.empty((replicas, 2))
        for replica in range(replicas):
            x0, x1, y0, y1, total, apart = 1.0, 0.0, 1.0, 0.0, 0.0, 0
            for _ in range(steps):
                total += x0 * x1 - y0 * y1
                differ = x0 != y0 or x1 != y1
                apart += differ
                a0, a1 = drift(x0, x1)
                b0, b1 = drift(y0, y1) if differ else (a0, a1)
                a0, a1 = x0 + dt * (a0 + eta * shear(x1)), x1 + dt * a1
                b0, b1 = y0 + dt * b0, y1 + dt * b1
                g0, g1, e0, e1 = rng.standard_normal(), rng.standard_normal(), b0 - a0, b1 - a1
                ee, eg = e0 * e0 + e1 * e1, e0 * g0 + e1 * g1
                x0, x1 = a0 + s * g0, a1 + s * g1
                log_u = -rng.standard_exponential() if tuned else math.log(rng.random())
                if log_u <= eg / s - ee / (2 * s * s):
                    y0, y1 = x0, x1
                else:
                    y0, y1 = b0 + s * (g0 - 2 * eg / ee * e0), b1 + s * (g1 - 2 * eg / ee * e1)
            out[replica, 0], out[replica, 1] = total / steps / eta, apart / steps
        return out

    return run


def strength(r2: float) -> float:
    r4 = r2 * r2
    return (48 * SIGMA6**2 - 24 * SIGMA6 * (r4 * r2)) / ((r4 * r2) * (r4 * r4))


# The cluster in plain Python, as a user's copy of the built-in model.
def cluster_drift(x: Any, out: Any) -> None:
    for i in range(0, len(x), 2):
        xi, yi = x[i], x[i + 1]
        f = strength(xi * xi + yi * yi)
        fx = f * xi + min(max(xi, -BOX), BOX) - xi
        fy = f * yi + min(max(yi, -BOX), BOX) - yi
        for j in range(0, i, 2):
            dx, dy = xi - x[j], yi - x[j + 1]
            f = strength(dx * dx + dy * dy)
            fx += f * dx
            fy += f * dy
            out[j] -= f * dx
            out[j + 1] -= f * dy
        out[i], out[i + 1] = fx, fy


def cluster_forcing(x: Any, out: Any) -> None:
    for i in range(0, len(x), 2):
        out[i], out[i + 1] = math.sin(math.pi / BOX * x[i + 1]), 0.0


def mobility(x: Any, drift: Any, forcing: Any) -> float:
    total = 0.0
    for i in range(0, len(x), 2):
        total -= drift[i] * forcing[i]
    return total


def tilt(x: Any) -> float:
    total = 0.0
    for i in range(0, len(x), 2):
        total += math.tanh(x[i] / WIDTH) * math.tanh(x[i + 1] / WIDTH)
    return total


_strength = fast(strength)


@fast
def _forces_on_rows(z: Any, b: Any) -> None:
    """With the coordinates in two rows, LLVM vectorises the inner loop over the particles."""
    u, v, fu, fv = z[0], z[1], b[0], b[1]
    for i in range(len(u)):
        ui, vi = u[i], v[i]
        f = _strength(ui * ui + vi * vi)
        su = f * ui + min(max(ui, -BOX), BOX) - ui
        sv = f * vi + min(max(vi, -BOX), BOX) - vi
        for j in range(i):
            du, dv = ui - u[j], vi - v[j]
            f = _strength(du * du + dv * dv)
            su += f * du
            sv += f * dv
            fu[j] -= f * du
            fv[j] -= f * dv
        fu[i], fv[i] = su, sv


def cluster_loop(start: Any) -> Any:
    """The fastest loop that we found. It measures the mobility alone.

    It always finds both forces, since a settled pair is nearly always apart at the η that is timed.
    """
    rows = np.ascontiguousarray(start.reshape(-1, 2).T)

    @fast
    def run(rng: Any, replicas: int, steps: int, eta: float, dt: float) -> Any:
        s, n, out = math.sqrt(2 * dt), rows.shape[1], np.zeros((replicas, 2))
        on_x, on_y, G = np.empty((2, n)), np.empty((2, n)), np.empty(2 * n)
        bx, by = on_x.ravel(), on_y.ravel()
        for replica in range(replicas):
            X, Y, meet = rows.copy(), rows.copy(), True
            x, y = X.ravel(), Y.ravel()
            for _ in range(steps):
                _forces_on_rows(X, on_x), _forces_on_rows(Y, on_y)
                difference = ee = eg = 0.0
                for i in range(n):
                    push = math.sin(math.pi / BOX * x[n + i])
                    difference += by[i] * math.sin(math.pi / BOX * y[n + i]) - bx[i] * push
                    bx[i] += eta * push
                out[replica, 0] += difference / eta
                out[replica, 1] += not meet
                for i in range(2 * n):
                    G[i] = rng.standard_normal()
                for i in range(2 * n):
                    x[i] += dt * bx[i]
                    y[i] += dt * by[i]
                    ee += (y[i] - x[i]) ** 2
                    eg += (y[i] - x[i]) * G[i]
                meet = -rng.standard_exponential() <= eg / s - ee / (2 * s * s)
                mirror = 2 * eg / ee
                for i in range(2 * n):
                    reflected = y[i] + s * (G[i] - mirror * (y[i] - x[i]))
                    x[i] += s * G[i]
                    y[i] = x[i] if meet else reflected
        return out / steps

    return run
