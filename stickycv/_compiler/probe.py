"""Run a model in plain Python, where every index is checked, to find faults before a long run."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._arguments import Array
from ..errors import DivergenceError
from .compiling import compile_model, once
from .inspection import evaluate_points
from .plain import PlainModel

# If the drift has Lipschitz constant L, its pull grows in one step by at most Δt L times the
# step's length. Growth by this factor thus shows that Δt L is far beyond the stable range, 2.
STIFFNESS_LIMIT = 10.0


class Probe(PlainModel):
    """What the compiler and the methods assume of a model, checked at points near its start."""

    def require_stable_step(self, name: str, replica: int, x: Array, dt: float, s: float) -> None:
        """The kernel compares each step with the one before, so the first is checked here."""
        drift = self.field("drift", x)
        length = dt * np.hypot.reduce(drift, initial=0.0)
        if length <= STIFFNESS_LIMIT * s:
            return
        nearby = self.field("drift", x + s * (dt * drift / length))
        if not dt * np.hypot.reduce(nearby - drift, initial=0.0) <= STIFFNESS_LIMIT * s:
            raise DivergenceError(
                f"replica {replica} diverges at time 0: the drift at {name} would move it by "
                f"{length:.3g} in one step. Use a smaller dt than {dt:g}, or a gentler start."
            )

    def _samples(self, x0: Array) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Fixed points near the start and far from it, where the model is finite."""
        offsets = np.sin(np.arange(1.0, 12 * self.dim + 1) ** 2).reshape(12, self.dim)
        for offset, scale in zip(offsets, np.geomspace(0.02, 40, 12), strict=True):
            x = x0 + scale * offset
            try:
                values = self.values(x)
            except ValueError:
                continue
            if all(np.isfinite(value).all() for value in values.values()):
                yield x, values

    def require_faithful_compilation(self, x0: Array) -> None:
        """Compiled code has fixed-width integers and typed lists, and so can differ from Python."""

        def compare() -> None:
            if not (samples := list(islice(self._samples(x0), 4))):
                return
            compiled = evaluate_points(self.functions, np.array([x for x, _ in samples]))
            ends = np.cumsum([value.size for value in samples[0][1].values()])
            parts = np.split(compiled, ends[:-1], axis=1)
            for role, found in zip(self.plain, parts, strict=True):
                expected = np.reshape([values[role] for _, values in samples], found.shape)
                errors = np.abs(found - expected)
                if not errors.max() <= 1e-5 * np.abs(expected).max() + 1e-12:
                    worst = np.argmax(errors)
                    raise ValueError(
                        f"{role} gives {expected.flat[worst]:.6g} in Python, but "
                        f"{found.flat[worst]:.6g} once compiled. The usual cause is an integer in "
                        "place of a float, as in 2**-2, 100**12 or [0] * n: write 2.0, 100.0, 0.0."
                    )

        once(("faithful", compile_model(self.functions)), compare)

    def signature(self, x0: Array) -> dict[str, list[float]]:
        """Sample values that identify the model when its compiled form is not comparable."""
        samples = [values for _, values in self._samples(x0)]
        weights = 2 + np.cos(np.arange(self.dim))
        return {role: [float(np.sum(v[role] * weights)) for v in samples] for role in self.plain}

    def require_identical_particles(self, x0: Array, particle_dim: int) -> None:
        """Relabelling Y is valid if it only relabels the drift, and changes no observable."""
        labels = np.arange(self.dim).reshape(-1, particle_dim)
        swap = np.concatenate([labels[:2][::-1], labels[2:]]).ravel()
        cycle = np.roll(labels, 1, axis=0).ravel()  # these two generate every permutation
        for x, values in self._samples(x0):
            del values["forcing"]  # it never acts on Y
            for order in (swap, cycle):
                relabelled = self.values(x[order])
                for role, value in values.items():
                    expected = value[order] if role == "drift" else value
                    size = np.abs(value).max() + 1e-6 * (np.abs(values["drift"]).max() + 1e-6)
                    if not np.abs(relabelled[role] - expected).max() <= 1e-8 * size:
                        raise ValueError(
                            f"method 'matched' needs identical particles, but the model's {role} "
                            "depends on their labels; use 'sticky'"
                        )

    def require_gradient(self, x0: Array) -> None:
        """A gradient has a symmetric Jacobian J: u·Jv = v·Ju for all directions u and v."""
        rng = np.random.default_rng(0)
        for x, values in self._samples(x0):
            u, v = 1e-6 * rng.standard_normal((2, self.dim))
            Ju, Jv = (self.field("drift", x + w) - self.field("drift", x - w) for w in (u, v))
            size = np.linalg.norm([Ju, Jv]) + 1e-9 * np.linalg.norm(values["drift"])
            if abs(v @ Ju - u @ Jv) > 1e-4 * size * np.linalg.norm([u, v]):
                raise ValueError(
                    "green_kubo needs a model whose drift is a gradient, and this one is not; "
                    "use likelihood_ratio, or estimate"
                )
