"""The noise and the couplings again, in plain NumPy and from the definitions."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


class Stream:
    """Stream 0 of a replica drives X, and stream 1 the coupling."""

    def __init__(self, seed, replica, index):
        child = np.random.SeedSequence(seed).spawn(replica + 1)[replica]
        self.bits = np.random.SFC64(child)
        if index:
            state = self.bits.state
            state["state"]["state"][:] = [*child.generate_state(6, np.uint64)[3:], np.uint64(1)]
            self.bits.state = state
            self.bits.random_raw(12)

    def uniform(self):
        return ((self.bits.random_raw() >> 12) + 0.5) / 2**52

    def normal(self, dim):
        out = []
        while len(out) < dim:
            radius, word = np.sqrt(-2 * np.log(self.uniform())), self.bits.random_raw()
            angle = ((word >> 12) / 2**52 - 0.5) * np.pi / 2
            pair = (-1) ** (word & 1) * radius * np.array([np.cos(angle), np.sin(angle)])
            out.extend(pair[::-1] if word & 2 else pair)
        return np.array(out[:dim])


def sticky_step(mean_x, mean_y, s, G, U, sign=-1):
    """The new Y, for arrays of replicas too. The paper prints sign=+1."""
    E = mean_y - mean_x
    log_ratio = (np.sum(G**2, axis=-1) - np.sum((G + sign * E / s) ** 2, axis=-1)) / 2
    e = E / (np.linalg.norm(E) or 1.0)
    reflected = G - 2 * (G @ e)[..., None] * e
    return np.where((np.log(U) <= log_ratio)[..., None], mean_x + s * G, mean_y + s * reflected)


def field(function, x):
    if function.__code__.co_argcount == 1:
        return np.array(function(x), dtype=float, ndmin=1)
    out = np.empty_like(x)
    function(x, out)
    return out


def observe(model, name, x):
    R = model.observables[name]
    if R.__code__.co_argcount == 1:
        return R(x)
    return R(x, field(model.drift, x), field(model.forcing, x))


def path(model, method, *, eta, dt, steps, seed, replica, y0=None, burn_in=0, **options):
    """The states before each step and after the last, of shape (steps + 1, 2, dimension)."""
    noise, rng = Stream(seed, replica, 0), Stream(seed, replica, 1)
    s, x = np.sqrt(2 * dt / model.beta), model.x0
    for _ in range(burn_in):
        x = x + dt * field(model.drift, x) + s * noise.normal(model.dim)
    y = x if y0 is None else y0
    states = []
    for step in range(steps):
        states.append((x, y))
        if method == "matched" and step % options["relabel_every"] == 0:
            cost = cdist(x.reshape(-1, 2), y.reshape(-1, 2), "sqeuclidean")
            y = y.reshape(-1, 2)[linear_sum_assignment(cost)[1]].ravel()
        b_x, b_y, push = field(model.drift, x), field(model.drift, y), eta * field(model.forcing, x)
        mean_x, mean_y, G = x + dt * (b_x + push), y + dt * b_y, noise.normal(model.dim)
        if method == "independent":
            new_y = mean_y + s * rng.normal(model.dim)
        elif method == "particlewise":
            particles = zip(*(z.reshape(-1, 2) for z in (mean_x, mean_y, G)), strict=True)
            new_y = np.ravel([sticky_step(a, b, s, g, rng.uniform()) for a, b, g in particles])
        else:
            new_y = sticky_step(mean_x, mean_y, s, G, rng.uniform())
        if options.get("hybrid_test") == "paper":
            contracts = (x - y) @ (b_x + push - b_y) < 0
        else:
            contracts = (x - y) @ (b_x - b_y) <= 0
        if method == "synchronous" or (method == "hybrid" and contracts):
            new_y = mean_y + s * G
        x, y = mean_x + s * G, new_y
    return np.array([*states, (x, y)])


def nearest(z, box):
    if box is None:
        return z
    return z - np.where(np.isfinite(box), box, 0) * np.rint(z / box)


def kinetic_path(model, method, *, eta, dt, steps, seed, replica, y0=None, relabel_every=None):
    """BAOAB as it is usually written. The shape is (steps + 1, X or Y, q or v, dimension)."""
    noise, rng = Stream(seed, replica, 0), Stream(seed, replica, 1)
    m, c = model.mass, np.exp(-model.friction * dt)
    s, root = np.sqrt((1 - c * c) / model.beta), np.sqrt(model.mass)
    maxwell = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replica, 0)))
    x, y = model.x0, model.x0 if y0 is None else y0
    u = v = maxwell.standard_normal(model.dim) / np.sqrt(model.beta * m)
    states = []
    for step in range(steps):
        states.append([(x, u), (y, v)])
        if method == "matched" and step % relabel_every == 0:
            gaps = x.reshape(-1, 1, 3) - y.reshape(1, -1, 3)
            order = linear_sum_assignment((nearest(gaps, model.box) ** 2).sum(axis=2))[1]
            y, v = (z.reshape(-1, 3)[order].ravel() for z in (y, v))
        y = x + nearest(y - x, model.box)
        u, v = (w + dt / 2 * field(model.drift, q) / m for q, w in ((x, u), (y, v)))  # B
        x, y = x + dt / 2 * u, y + dt / 2 * v  # A

        half_push, G = dt / 2 * eta * field(model.forcing, x) / m, noise.normal(model.dim)
        mean_u, mean_v = c * (u + half_push) + half_push, c * v
        u = mean_u + s * G / root  # O
        if method == "independent":
            v = mean_v + s * rng.normal(model.dim) / root
        elif method == "synchronous":
            v = mean_v + s * G / root
        else:
            docks = np.linalg.norm(root * (y - x)) <= 0.05 * s * dt
            offset = (1 if docks else 1 - c) * (y - x) / dt
            met = sticky_step(root * mean_u, root * (mean_v + offset), s, G, rng.uniform())
            v = met / root - offset

        x, y = x + dt / 2 * u, y + dt / 2 * v  # A
        u, v = (w + dt / 2 * field(model.drift, q) / m for q, w in ((x, u), (y, v)))  # B
    return np.array([*states, [(x, u), (y, v)]])
