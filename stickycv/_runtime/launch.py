"""The steps that every entry point shares: check the arguments, build a job, and run it."""

import hashlib
import math
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .. import _arguments as check
from .._arguments import Array
from .._compiler import compile_model
from .._compiler.functions import fingerprint
from .._compiler.probe import Probe
from .._compiler.simd import WIDTH
from .._version import __version__
from ..couplings import STEPS
from ..model import Model
from .checkpoint import Checkpoint, stored_seed
from .files import as_path
from .job import Block, Job, Outcome
from .runner import Execution, run

_HYBRID_TESTS = {"drift": "hybrid", "paper": "hybrid_with_forcing"}
METHODS = [name for name in STEPS if name != _HYBRID_TESTS["paper"]]

_STARTS_CHECKED = 16


class Launch:
    """A run being set up. `settings` gathers every argument that affects the numbers."""

    def __init__(
        self,
        model: Model,
        *,
        dt: Any,
        time: Any,
        replicas: Any,
        x0: Any,
        y0: Any = None,
        seed: Any,
        threads: Any,
        progress: Any,
        checkpoint: Any = None,
        executor: Any = None,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, such as models.double_well(), not {model!r}")
        if not (progress is None or isinstance(progress, (bool, np.bool_)) or callable(progress)):
            raise TypeError(f"progress must be True, False, None or a function, not {progress!r}")
        if not isinstance(executor, Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as Dask's "
                f"client.get_executor(), not {executor!r}"
            )
        self.model, self.probe = model, Probe(model._functions)
        self.dt = check.positive("dt", dt)
        self.steps = check.steps("time", time, self.dt)
        self.replicas = check.count("replicas", replicas, check.MAX_REPLICAS)
        self.x0 = check.starts("x0", model.x0 if x0 is None else x0, self.replicas, model.dim)
        self.y0 = self.x0 if y0 is None else check.starts("y0", y0, self.replicas, model.dim)
        self.execution = Execution(check.thread_count(threads), progress, None, executor)
        self.path = None if checkpoint is None else as_path("checkpoint", checkpoint)
        if seed is None and self.path is not None:
            seed = stored_seed(self.path)
        self.options: dict[str, Any] = {}
        self.settings: dict[str, Any] = {
            "model": model.name,
            "beta": model.beta,
            "observables": list(model.observables),
            "reference_means": dict(model.reference_means),
            "dt": self.dt,
            "time": float(time),
            "steps": self.steps,
            "replicas": self.replicas,
            "seed": check.entropy(seed),
            "x0": _describe(self.x0),
            "y0": None if y0 is None else _describe(self.y0),
        }

    def choose_coupling(self, method: Any, eta: Any, hybrid_test: Any, relabel_every: Any) -> None:
        method, eta = check.choice("method", method, METHODS), check.real("eta", eta)
        check.choice("hybrid_test", hybrid_test, _HYBRID_TESTS)
        relabel_every = check.count("relabel_every", relabel_every, check.MAX_STEPS)
        self.settings |= {"method": method, "eta": eta}
        self.options |= {"scheme": method, "eta": eta}
        if method == "nemd" and self.y0 is not self.x0:
            raise ValueError("y0 has no meaning for method 'nemd', which runs X alone")
        if method == "hybrid":
            self.settings["hybrid_test"] = hybrid_test
            self.options["scheme"] = _HYBRID_TESTS[hybrid_test]
        if method in ("particlewise", "matched"):
            if (particle_dim := self.model.particle_dim) is None:
                raise ValueError(f"method {method!r} needs a model that declares particle_dim")
            self.settings["particle_dim"] = self.options["particle_dim"] = particle_dim
            if method == "matched":
                self.probe.require_identical_particles(self.x0[0], particle_dim)
                self.settings["relabel_every"] = self.options["relabel_every"] = relabel_every

    def add_phase(self, name: str, duration: Any) -> None:
        self.options[name] = check.steps(name, duration, self.dt, optional=True)
        self.settings[name] = float(duration)

    def centres(self) -> tuple[float, ...]:
        """Each observable's reference mean, or else its value at the start."""
        _, _, *at_start = self.probe.values(self.x0[0]).values()
        pairs = zip(self.model.observables, at_start, strict=True)
        return tuple(self.model.reference_means.get(name, float(value)) for name, value in pairs)

    def job(self, **options: Any) -> Job:
        """Check the model at the starts, which compiled code relies on, and describe the run."""
        model, s = self.model, math.sqrt(2 * self.dt / self.model.beta)
        if not 1e-150 < s < 1e150:
            raise ValueError(f"dt/beta is out of range: dt={self.dt:g}, beta={model.beta:g}")
        for name, starts in {
            "x0": self.x0,
            **({} if self.y0 is self.x0 else {"y0": self.y0}),
        }.items():
            self.probe.require_sound_at(name, starts[0])
            for replica, start in enumerate(starts[:_STARTS_CHECKED]):
                self.probe.require_stable_step(name, replica, start, self.dt, s)
        options = {"steps": self.steps, **self.options, **options}
        at_start = self.probe.values(self.x0[0])
        pull = (
            np.abs(at_start["drift"]).max()
            + abs(options["eta"]) * np.abs(at_start["forcing"]).max()
        )
        length = max(1.0, s, np.abs(self.x0).max(), np.abs(self.y0).max())
        return Job(
            functions=model._functions,
            dt=self.dt,
            beta=model.beta,
            seed=self.settings["seed"],
            replicas=self.replicas,
            largest_force=min(1e6 * float(pull + length / self.dt), 1e150) ** 2,
            **options,
        )

    def run(self, job: Job, records: Array) -> Outcome:
        """Fill `records`, resuming from the checkpoint if there is one."""
        outcome = Outcome([self._first_block(i) for i in range(0, job.replicas, WIDTH)], records)
        checkpoint = None
        if self.path is not None:
            code = {role: fingerprint(f) for role, f in job.functions.by_role().items()}
            samples = self.probe.signature(self.x0[0])
            checkpoint = Checkpoint(self.path, dict(self.settings), samples, code)
            outcome = checkpoint.open(outcome)
        self.probe.require_faithful_compilation(self.x0[0])
        self.settings["lane_by_lane"] = list(compile_model(job.functions).lane_by_lane)
        self.settings["version"] = __version__
        run(job, outcome, self.execution._replace(checkpoint=checkpoint))
        return outcome

    def _first_block(self, first: int) -> Block:
        lanes = np.arange(first, first + WIDTH)  # unused lanes repeat the last start
        starts = [z.take(lanes, axis=0, mode="clip").T for z in (self.x0, self.y0)]
        return Block(first, 0, np.concatenate(starts))


def _describe(starts: Array) -> list[float] | str:
    if len(starts) == 1:
        return starts[0].tolist()
    return f"one per replica, SHA-256 {hashlib.sha256(starts.tobytes()).hexdigest()[:16]}"
