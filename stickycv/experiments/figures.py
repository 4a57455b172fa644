"""The figures that come straight from stored runs. The numbered ones are the paper's."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plots
from .grid import CORRELATIONS
from .stored import Stored

COUPLINGS = ("synchronous", "sticky")
METHODS = ("nemd", *COUPLINGS)
BETAS = (0.5, 1.0, 2.0, 4.0)
HYBRIDS: list[tuple[str, dict[str, Any]]] = [
    *((method, {}) for method in COUPLINGS),
    *(("hybrid", {"hybrid_test": test}) for test in ("drift", "paper")),
]
VARIANCE = "asymptotic_variance"
ETA, SIGMA = r"$\eta$", r"asymptotic variance $\sigma^2$"
LOG_LOG: dict[str, Any] = {"xscale": "log", "yscale": "log"}


def _is_linear(eta: Any) -> Any:
    """The range of most of the fits in the authors' plotting script."""
    return eta <= 0.1


def variance(stored: Stored, **where: Any) -> Figure:
    """Figures 3 and 5: asymptotic variance against η, with a fitted power for each method."""
    (ax,) = _panels([""], 4.3, ETA, SIGMA, **LOG_LOG)
    for method in METHODS:
        curve = stored.curve(method, "covariance", VARIANCE, **where)
        fit, look = plots.fit_power_law(*curve), plots.style(method)
        slope = plots.plus_minus(fit.exponent, fit.exponent_stderr)
        plots.series(ax, *curve, method, label=f"{look['label']}, slope {slope}")
        plots.guide(ax, curve[0], fit.exponent, fit.constant, color=look["color"])
    return _finish(ax, stored, columns=2)


def convergence(
    stored: Stored, etas: Sequence[float], limit: float | None = None, **where: Any
) -> Figure:
    """Figures 4 and 9: the running estimate with its standard error, and the ``limit`` if known."""
    drawn = Stored(stored.one(method, eta=eta, **where) for method in COUPLINGS for eta in etas)
    observable, end = next(iter(drawn[0])), max(run.settings["time"] for run in drawn)
    axes = _panels(COUPLINGS, 3.7, "time averaged per replica", f"running estimate, {observable}")
    for ax, method in zip(axes, COUPLINGS, strict=True):
        for eta, color in _shaded(etas):
            estimate = drawn.one(method, eta=eta)[observable]
            _running(ax, estimate, color=color, label=rf"$\eta={eta:g}$")
        if limit is not None:
            ax.axhline(limit, color="black", linestyle="--", linewidth=1)
        ax.set_xticks([0, end / 2, end], [f"{t:,.7g}" for t in (0, end / 2, end)])
        ax.set_xlim(0, 1.15 * end)  # room for the last label
    # Early estimates are wild; frame the late ones. A pair that never parted has no error bar.
    last = [run[observable] for run in drawn]
    centre = min(last, key=lambda estimate: estimate.stderr).value
    span = 6 * max(estimate.stderr for estimate in last if np.isfinite(estimate.stderr))
    ax.set_ylim(centre - span, centre + span)
    return _finish(ax, drawn)


def walls(stored: Stored) -> Figure:
    """The estimates for the cosine wells with the authors' wall."""
    (ax,) = _panels([""], 3.7, ETA, r"estimate of $\alpha$", xscale="log")
    for method, shift in zip(COUPLINGS, (0.95, 1.05), strict=True):
        eta, value, stderr = stored.curve(method, "covariance", wall=4)
        plots.series(ax, shift * eta, value, stderr, method)
    return _finish(ax, stored)


def response(stored: Stored, observable: str) -> Figure:
    """Figures 6 and 7: the cluster's response against η, with each method's linear fit."""
    for ax, runs in _by_beta(stored, ETA, f"mean {observable}", sharey=False):
        for row, method in enumerate(METHODS):
            eta, value, stderr = runs.curve(method, observable)
            # A weighted line through the origin has the pooled estimate for its slope.
            alpha, error = runs.select(method, eta=_is_linear).pooled(observable)
            color = plots.style(method)["color"]
            plots.series(ax, eta, eta * value, eta * stderr, method, markersize=4)
            ax.plot([0, 0.3], [0, 0.3 * alpha], color=color, linestyle="--", linewidth=1)
            place = {"transform": ax.transAxes, "ha": "right", "fontsize": 10, "color": color}
            ax.text(1, 0.22 - 0.09 * row, plots.plus_minus(alpha, error), **place)
    return _finish(ax, stored)


def summands(
    stored: Stored, observable: str = "mobility", betas: Sequence[float] = BETAS
) -> Figure:
    """Figures 8, 10 and 11: the variance of R(X) − R(Y), and of R(X) for NEMD."""
    stored = stored.select(beta=lambda beta: beta in betas)
    label = f"summand variance,\n{observable}"
    for ax, runs in _by_beta(stored, ETA, label, betas, sharey=False, xscale="log"):
        for method in METHODS:
            eta, value, stderr = runs.curve(method, observable, "summand_variance")
            plots.series(ax, eta, value, stderr, method)
        eta, nemd, _ = runs.curve("nemd", observable, "summand_variance")
        ax.plot(eta, 2 * nemd, color="0.45", linestyle="--", linewidth=1.1, label="twice NEMD")
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    return _finish(ax, stored)


def _price(runs: Stored, method: str, x: str = "eta") -> tuple[Any, Any, Any]:
    """The mobility's asymptotic variance times the forces evaluated in a step, as a curve."""
    forces = 1 if method == "nemd" else 2
    at, value, stderr = runs.curve(method, "mobility", VARIANCE, x)
    return at, forces * value, forces * stderr


def cost(stored: Stored) -> Figure:
    """What a user pays for on the cluster, against η."""
    for ax, runs in _by_beta(stored, ETA, r"$\sigma^2\times$ forces per step", **LOG_LOG):
        for method in METHODS:
            plots.series(ax, *_price(runs, method), method)
        fit = plots.fit_power_law(*_price(runs.select(eta=_is_linear), "nemd"), exponent=-2)
        plots.guide(ax, _price(runs, "nemd")[0], -2, fit.constant, label=r"$1/\eta^2$")
    return _finish(ax, stored)


def settling(stored: Stored, method: str) -> Figure:
    """Over eight stretches of the discard: the share of sticky pairs apart, or a mean distance."""
    sticky = method == "sticky"
    label = "share of pairs apart" if sticky else "mean of $|X-Y|$"
    clock = "share of the discard gone" if sticky else "time since the common start"
    etas = (0.0025, 0.01, 0.1)
    stored = stored.select(method, eta=lambda eta: eta in etas)
    for ax, runs in _by_beta(stored, clock, label, sharex=sticky):
        for place, (eta, color) in enumerate(_shaded(etas)):
            run = runs.one(method, eta=eta)
            times, distance = run.record["discard_times"], run.record["distance"]
            stretches = np.array_split(np.arange(1, len(times)), min(8, len(times) - 1))
            means = [(distance > 0 if sticky else distance)[:, s].mean(axis=1) for s in stretches]
            look = {"color": color, "label": rf"$\eta={eta:g}$", "ms": 3.5, "ls": "-", "lw": 1}
            middles = np.array([times[stretch].mean() for stretch in stretches])
            if sticky:  # the discards differ, so end them together, beside the share afterwards
                middles = middles / times[-1] + 0.015 * (place - 1)
                lengths = (each.settings["discard"] for each in stored.select(eta=eta))
                look["label"] += ": " + _distinct(lengths, "/")
                after: Any = run.fraction_apart, run.fraction_apart_stderr
                plots.series(ax, 1.07 + 0.06 * place, *after, color=color, marker="D")
                ax.axvspan(1, 1.26, color="0.93", zorder=0)
            plots.series(ax, middles, *_mean(np.transpose(means)), **look)
    return _finish(ax, stored)


def distance(stored: Stored) -> Figure:
    """The law of the distance between X and Y at η = 0.01, over the second half of the discard."""
    stored = stored.select(eta=0.01)
    edges = np.array([0, 1e-30, *np.arange(2.0, 38, 2), np.inf])
    centres = np.array([-3, *np.arange(1.0, 38, 2)])  # the pairs that are together stand apart
    for ax, runs in _by_beta(stored, "distance $|X-Y|$", "share of the time"):
        for method in COUPLINGS:
            paths = runs.one(method).record["distance"]
            paths = paths[:, paths.shape[1] // 2 :]
            mean, stderr = _mean([np.histogram(path, edges)[0] / len(path) for path in paths])
            plots.series(ax, centres, mean, stderr, method, markersize=3.5)
            ax.bar(centres, mean, width=2, color=plots.style(method)["color"], alpha=0.3)
        ax.set_xticks([-3, 10, 20, 30], ["$X=Y$", "10", "20", "30"])
    return _finish(ax, stored)


def hybrids(stored: Stored) -> Figure:
    """The two hybrid tests beside the couplings that they mix."""
    axes = _panels(["harmonic shear", "cosine wells"], 3.9, ETA, SIGMA, sharey=False, **LOG_LOG)
    for ax, model in zip(axes, ("harmonic_shear", "cosine_wells"), strict=True):
        for (method, test), shift in zip(HYBRIDS, (0.94, 1.0, 1.06, 1.12), strict=True):
            eta, value, stderr = stored.curve(method, "covariance", VARIANCE, model=model, **test)
            look: dict[str, Any] = {"ls": "-", "lw": 0.8}
            if test:
                look["label"] = "hybrid, drift test"
            if test.get("hybrid_test") == "paper":
                look |= {"label": "hybrid, the paper's test", "mfc": "white", "ls": ":"}
            plots.series(ax, shift * eta, value, stderr, method, **look)
    return _finish(ax, columns=2)


def cluster(stored: Stored) -> Figure:
    """The price of the mobility against η, β and the number of particles, one at a time."""
    usual: dict[str, Any] = {"eta": 0.01, "beta": 1.0, "particles": 18}
    labels = {"eta": r"forcing $\eta$", "beta": r"inverse temp. $\beta$", "particles": "particles"}
    price = r"$\sigma^2\times$ forces per step"
    axes = _panels([""] * 3, 3.7, "", price, columns=3, sharex=False, **LOG_LOG)
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        runs = stored.select(staged=True, **{k: v for k, v in usual.items() if k != key})
        nemd = _price(runs.part("nemd"), "nemd", key)
        plots.series(ax, *nemd, "nemd", ls="-", lw=0.8)
        for method, where in (("sticky", {}), ("matched", {"relabel_every": 1000})):
            curve = _price(runs.select(method, **where), method, key)
            plots.series(ax, *curve, method, ls="-", lw=0.8, ms=9 if where else 5.5)
        _ticks(ax, (0.01, 0.1) if key == "eta" else nemd[0], label)
    return _finish(ax)


def restarts(stored: Stored) -> Figure:
    """The estimates of restarted pairs against the horizon, and the steady state's."""
    names = ("mobility", "tilt")
    axes = _panels(names, 3.5, "horizon $H$", "estimate", sharey=False, xscale="log")
    green, orange = (plots.style(method)["color"] for method in ("synchronous", "nemd"))
    for ax, name in zip(axes, names, strict=True):
        for run, ls in zip(stored.select("synchronous", beta=4), (":", "-"), strict=True):
            label = rf"restarted, $\eta={run.settings['eta']:g}$"
            _running(ax, run[name], color=green, ls=ls, label=label)
        steady = stored.one("nemd", beta=4, eta=0.1)[name]
        ax.axhspan(*steady.value + steady.stderr * np.array([-1, 1]), color=orange, alpha=0.2, lw=0)
        ax.axhline(steady.value, color=orange, lw=1.2, label=r"NEMD, $\eta=0.1$")
    return _finish(ax)


def windows(stored: Stored) -> Figure:
    """The two correlation estimators and their variances, against the window."""
    _, axes = plt.subplots(3, 2, figsize=(6.4, 7.8), sharex="row", subplot_kw={"xscale": "log"})
    models = {"harmonic_shear": "harmonic", "cosine_wells": "cosine wells"}
    for (left, right), model in zip(axes, (*models, "lennard_jones"), strict=True):
        runs = stored.select(model=model)
        for ax, measure in ((left, "value"), (right, VARIANCE)):
            for method, shift in zip(CORRELATIONS, (0.97, 1.03), strict=True):
                window, y, error = runs.curve(method, next(iter(runs[0])), measure, x="window")
                plots.series(ax, shift * window, y, error, method)
            _ticks(ax, window, "window $w$")
        plots.guide(right, window[-2:] * [0.7, 1], 1, 0.5 * y[-1] / window[-1])
        left.set(title=models.get(model, "cluster, mobility"), ylabel="estimate")
        right.set(yscale="log", ylabel=r"$\sigma^2$")
    return _finish(ax)


def inertia(stored: Stored) -> Figure:
    """The kinetic double well: asymptotic variance against the push, and against the friction."""
    titles = [r"$\gamma=1$", r"$\eta=0.01$"]
    left, right = _panels(titles, 4.3, ETA, SIGMA, sharex=False, **LOG_LOG)
    well = stored.select(model="double_well")
    for method in METHODS:
        runs = well.part("nemd") if method == "nemd" else well
        by_eta = runs.curve(method, "position", VARIANCE, friction=1.0)
        plots.series(left, *by_eta, method)
        by_friction = runs.curve(method, "position", VARIANCE, x="friction", eta=0.01)
        plots.series(right, *by_friction, method, linestyle="-", linewidth=0.8)
        if exponent := {"nemd": -2, "sticky": -1}.get(method):
            constant = by_eta[1][0] * by_eta[0][0] ** -exponent  # through the weakest push
            plots.guide(left, by_eta[0], exponent, constant, color=plots.style(method)["color"])
    _ticks(right, by_friction[0], r"friction $\gamma$")
    return _finish(left)


def _panels(
    titles: Sequence[str], height: float, x: str, y: str, columns: int = 2, **each: Any
) -> list[Axes]:
    """A panel for each title, with the labels `x` and `y` along the outer edges."""
    columns = min(columns, len(titles))
    share = {key: each.pop(key, True) for key in ("sharex", "sharey")}
    shape = len(titles) // columns, columns
    _, axes = plt.subplots(*shape, figsize=(6.4, height), squeeze=False, subplot_kw=each, **share)
    plt.setp(axes[-1], xlabel=x)
    plt.setp(axes[:, 0], ylabel=y)
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set_title(title)
    return list(axes.flat)


def _by_beta(stored: Stored, x: str, y: str, betas: Sequence[float] = BETAS, **each: Any) -> Any:
    """A panel and the runs for each temperature."""
    groups = [stored.select(beta=beta) for beta in betas]
    titles = [rf"$\beta={beta:g}$" for beta in betas]
    return zip(_panels(titles, 1.2 + 1.15 * len(betas), x, y, **each), groups, strict=True)


def _finish(ax: Any, stored: Stored | None = None, columns: int = 4) -> Figure:
    """Put the legend of `ax` below its figure, and above it the length of the runs, if given."""
    handles, labels = ax.get_legend_handles_labels()
    spacing = {"columnspacing": 1.0, "handletextpad": 0.4, "handlelength": 1.4}
    ax.figure.legend(handles, labels, loc="outside lower center", ncols=columns, **spacing)
    if stored:
        count, time = (_distinct(r.settings[key] for r in stored) for key in ("replicas", "time"))
        scale = _distinct(run.provenance["scale"] for run in stored)
        title = f"stored runs at scale {scale}: {count} replicas of length {time}"
        ax.figure.suptitle(title, fontsize=10, color="0.35")
    return ax.figure


def _distinct(values: Iterable[float], between: str = " or ") -> str:
    return between.join(f"{value:,.7g}" for value in sorted(set(values)))


def _running(ax: Axes, estimate: Any, **look: Any) -> None:
    times, mean, stderr = estimate.times, estimate.running, estimate.running_stderr
    ax.fill_between(times, mean - stderr, mean + stderr, color=look["color"], alpha=0.18, lw=0)
    ax.plot(times, mean, lw=1.2, **look)


def _ticks(ax: Axes, values: Any, label: str) -> None:
    ax.set_xticks(values, [f"{value:g}" for value in values])
    ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    ax.set_xlabel(label)


def _mean(samples: Any) -> Any:
    return np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def _shaded(etas: Sequence[float]) -> Any:
    return zip(etas, plt.get_cmap("plasma")(np.linspace(0, 0.8, len(etas))), strict=True)
