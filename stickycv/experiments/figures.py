"""The paper's Figures 3 to 11 and a few more, drawn from stored runs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import stickycv as sc
from stickycv import plots
from stickycv.experiments.stored import MEASURES, Run, Stored

COUPLINGS = ("synchronous", "sticky")
METHODS = ("nemd", *COUPLINGS)
BETAS = (0.5, 1.0, 2.0, 4.0)
LINEAR_UP_TO = 0.1  # the range of most of the fits in the authors' plotting script


def variance(stored: Stored, **where: Any) -> Figure:
    """Figures 3 and 5: asymptotic variance against η, with a fitted power for each method."""
    figure, (ax,) = _panels(stored, 1, 1, height=4.3)
    for method in METHODS:
        eta, value, stderr = stored.curve(method, "covariance", "asymptotic_variance", **where)
        fit = plots.fit_power_law(eta, value, stderr)
        look = plots.style(method)
        slope = plots.plus_minus(fit.exponent, fit.exponent_stderr)
        plots.series(ax, eta, value, stderr, method, label=f"{look['label']}, slope {slope}")
        plots.guide(ax, eta, fit.exponent, fit.constant, color=look["color"])
    ax.set(xscale="log", yscale="log", xlabel=r"$\eta$", ylabel=r"asymptotic variance $\sigma^2$")
    ax.legend()
    return figure


def convergence(
    stored: Stored, observable: str, etas: Sequence[float], limit: float | None = None, **where: Any
) -> Figure:
    """Figures 4 and 9: the running estimate with its standard error, and the ``limit`` if known."""
    figure, axes = _panels(stored, 1, 2, height=3.7, sharey=True)
    for ax, method in zip(axes, COUPLINGS, strict=True):
        for eta, color in zip(etas, _shades(len(etas)), strict=True):
            estimate = stored.one(method, eta=eta, **where)[observable]
            time, mean, stderr = estimate.times, estimate.running, estimate.running_stderr
            ax.fill_between(time, mean - stderr, mean + stderr, color=color, alpha=0.18, lw=0)
            ax.plot(time, mean, color=color, lw=1.2, label=rf"$\eta={eta:g}$")
        if limit is not None:
            ax.axhline(limit, color="black", linestyle="--", linewidth=1)
        ax.set(title=method, xlabel="time averaged per replica")
        ax.locator_params(axis="x", nbins=3)
    # Early estimates are wild; frame the late ones. A pair that never parted has no error bar.
    last = [stored.one(m, eta=eta, **where)[observable] for m in COUPLINGS for eta in etas]
    centre = min(last, key=lambda estimate: estimate.stderr).value
    span = 6 * max(estimate.stderr for estimate in last if np.isfinite(estimate.stderr))
    axes[0].set(ylabel=f"running estimate, {observable}", ylim=(centre - span, centre + span))
    _legend_below(figure)
    return figure


def walls(stored: Stored) -> Figure:
    """The estimates for the cosine wells, with the authors' wall and with the printed one."""
    figure, axes = _panels(stored, 1, 2, height=3.7, sharex=True)
    for ax, wall in zip(axes, (4.0, 1.0), strict=True):
        for method, shift in zip(COUPLINGS, (0.95, 1.05), strict=True):
            eta, value, stderr = stored.curve(method, "covariance", wall=wall)
            plots.series(ax, shift * eta, value, stderr, method)
        ax.set(title=f"wall {wall:g}", xscale="log", xlabel=r"$\eta$")
    axes[0].set_ylabel(r"estimate of $\alpha$")
    _legend_below(figure)
    return figure


def slope(
    stored: Stored, method: str, observable: str, beta: float, largest: float = LINEAR_UP_TO
) -> tuple[float, float]:
    """The weighted least-squares line through the origin and the responses up to ``largest``.

    Its slope is the mean of the estimates of α, each weighted by its precision.
    """
    eta, value, stderr = stored.curve(method, observable, beta=beta)
    weight = np.where(eta <= largest, stderr**-2, 0)
    return float(np.average(value, weights=weight)), float(weight.sum() ** -0.5)


def response(stored: Stored, observable: str) -> Figure:
    """Figures 6 and 7: the cluster's response against η, with each method's linear fit."""
    figure, axes = _panels(stored, 2, 2, height=6.2, sharex=True)
    for ax, beta in zip(axes, BETAS, strict=True):
        for row, method in enumerate(METHODS):
            eta, value, stderr = stored.curve(method, observable, beta=beta)
            alpha, error = slope(stored, method, observable, beta)
            color = plots.style(method)["color"]
            plots.series(ax, eta, eta * value, eta * stderr, method, markersize=4)
            ax.plot([0, 0.3], [0, 0.3 * alpha], color=color, linestyle="--", linewidth=1)
            place = {"transform": ax.transAxes, "ha": "right", "fontsize": 10, "color": color}
            ax.text(1, 0.22 - 0.09 * row, plots.plus_minus(alpha, error), **place)
        ax.set_title(rf"$\beta={beta:g}$")
    _label_edges(axes, r"$\eta$", f"mean {observable}")
    _legend_below(figure)
    return figure


def summand_variance(stored: Stored, observable: str, betas: Sequence[float]) -> Figure:
    """Figures 8, 10 and 11: the variance of R(X) − R(Y), and of R(X) for NEMD."""
    figure, axes = _panels(stored, len(betas) // 2, 2, height=1.2 + 1.2 * len(betas), sharex=True)
    for ax, beta in zip(axes, betas, strict=True):
        for method in METHODS:
            eta, value, stderr = stored.curve(method, observable, "summand_variance", beta=beta)
            plots.series(ax, eta, value, stderr, method)
        eta, nemd, _ = stored.curve("nemd", observable, "summand_variance", beta=beta)
        ax.plot(eta, 2 * nemd, color="0.45", linestyle="--", linewidth=1.1, label="twice NEMD")
        ax.set(
            title=rf"{observable}, $\beta={beta:g}$",
            xscale="log",
            ylim=(0, 1.05 * ax.get_ylim()[1]),
        )
    _label_edges(axes, r"$\eta$", "summand variance")
    _legend_below(figure)
    return figure


def force_evaluations(stored: Stored, method: str, observable: str, beta: float) -> np.ndarray:
    """η, the variance of the estimator times the forces it evaluated, and the error of that."""
    eta, value, stderr = stored.curve(method, observable, "asymptotic_variance", beta=beta)
    per_time = (1 if method == "nemd" else 2) / stored.runs[0].settings["dt"]
    return np.array([eta, per_time * value, per_time * stderr])


def cost(stored: Stored, observable: str) -> Figure:
    """What a user pays for: the asymptotic variance per force evaluation."""
    figure, axes = _panels(stored, 2, 2, height=6.2, sharex=True, sharey=True)
    for ax, beta in zip(axes, BETAS, strict=True):
        for method in METHODS:
            eta, value, stderr = force_evaluations(stored, method, observable, beta)
            plots.series(ax, eta, value, stderr, method)
            if method == "nemd":
                weak = eta <= LINEAR_UP_TO
                fit = plots.fit_power_law(eta[weak], value[weak], stderr[weak], exponent=-2)
                plots.guide(ax, eta, -2, fit.constant, label=r"$1/\eta^2$")
        ax.set(title=rf"$\beta={beta:g}$", xscale="log", yscale="log")
    _label_edges(axes, r"$\eta$", "variance × force evaluations")
    _legend_below(figure)
    return figure


def settling(stored: Stored, etas: Sequence[float] = (0.0025, 0.01, 0.1)) -> Figure:
    """The share of sticky pairs apart during the discard, beside its average afterwards."""
    figure, axes = _panels(stored, 2, 2, height=5.6, sharex=True, sharey=True)
    for ax, beta in zip(axes, BETAS, strict=True):
        runs = [stored.one("sticky", beta=beta, eta=eta) for eta in etas]
        longest = max(run.arrays["discard_times"][-1] for run in runs)
        for place, (run, color) in enumerate(zip(runs, _shades(len(etas)), strict=True)):
            _over_the_discard(ax, run, run.arrays["distance"] > 0, color)
            after = run.fraction_apart or 0, run.fraction_apart_stderr or 0
            plots.series(ax, (1.07 + 0.06 * place) * longest, *after, color=color, marker="D")
        ax.axvspan(longest, 1.26 * longest, color="0.93", zorder=0)
        ax.set(title=rf"$\beta={beta:g}$", xlim=(0, 1.26 * longest))
    _label_edges(axes, "time since the common start", "share of pairs apart")
    _legend_below(figure)
    return figure


def drifting_apart(stored: Stored, etas: Sequence[float] = (0.0025, 0.01, 0.1)) -> Figure:
    """The mean distance of synchronous pairs during the discard."""
    figure, axes = _panels(stored, 2, 2, height=5.6, sharey=True)
    for ax, beta in zip(axes, BETAS, strict=True):
        for eta, color in zip(etas, _shades(len(etas)), strict=True):
            run = stored.one("synchronous", beta=beta, eta=eta)
            _over_the_discard(ax, run, run.arrays["distance"], color)
        ax.set(title=rf"$\beta={beta:g}$", xlim=0)
    axes[0].set_ylim(0)
    _label_edges(axes, "time since the common start", r"mean of $|X-Y|$")
    _legend_below(figure)
    return figure


def _over_the_discard(ax: Axes, run: Run, quantity: np.ndarray, color: Any) -> None:
    """Plot a quantity of shape (replicas, frames), averaged over each of eight windows."""
    times = run.arrays["discard_times"]
    windows = np.array_split(np.arange(1, len(times)), min(8, len(times) - 1))
    means = np.array([quantity[:, window].mean(axis=1) for window in windows])
    middles = [times[window].mean() for window in windows]
    stderr = means.std(axis=1, ddof=1) / np.sqrt(len(quantity))
    look = {"color": color, "label": rf"$\eta={run.settings['eta']:g}$", "markersize": 3.5}
    plots.series(ax, middles, means.mean(axis=1), stderr, ls="-", lw=1, **look)


def distance(stored: Stored, eta: float = 0.01) -> Figure:
    """The law of the distance between X and Y, over the second half of the discard."""
    figure, axes = _panels(stored, 2, 2, height=5.6, sharex=True, sharey=True)
    edges = np.array([0, 1e-30, *np.arange(2.0, 38, 2), np.inf])
    centres = np.array([-3, *np.arange(1.0, 38, 2)])  # the pairs that are together stand apart
    for ax, beta in zip(axes, BETAS, strict=True):
        for method in COUPLINGS:
            paths = stored.one(method, beta=beta, eta=eta).arrays["distance"]
            paths = paths[:, paths.shape[1] // 2 :]
            shares = np.array([np.histogram(path, edges)[0] / len(path) for path in paths])
            mean, stderr = shares.mean(axis=0), shares.std(axis=0, ddof=1) / np.sqrt(len(paths))
            plots.series(ax, centres, mean, stderr, method, markersize=3.5)
            color = plots.style(method)["color"]
            ax.bar(centres, mean, width=2, color=color, alpha=0.3)
        ax.set_title(rf"$\beta={beta:g}$, $\eta={eta:g}$")
        ax.set_xticks([-3, 10, 20, 30], ["$X=Y$", "10", "20", "30"])
    _label_edges(axes, r"distance $|X-Y|$", "share of the time")
    _legend_below(figure)
    return figure


def add_live(
    ax: Axes, results: Iterable[sc.Result], observable: str, measure: str, shift: float = 1.12
) -> None:
    """Add a chapter's own short runs as open marks, a little to the right of the stored ones."""
    for result in results:
        estimate, settings = result[observable], result.settings
        value, stderr = getattr(estimate, measure), getattr(estimate, MEASURES[measure])
        eta = shift * settings["eta"]
        plots.series(ax, eta, value, stderr, settings["method"], mfc="white", label=None)


def _panels(
    stored: Stored, rows: int, columns: int, height: float, **share: Any
) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(rows, columns, figsize=(6.4, height), squeeze=False, **share)
    settings = stored.runs[0].settings
    figure.suptitle(
        f"stored runs at scale {stored.scale:g}: "
        f"{settings['replicas']} replicas of length {settings['time']:,.6g}",
        fontsize=10,
        color="0.35",
    )
    return figure, list(axes.flat)


def _label_edges(axes: list[Axes], x: str, y: str) -> None:
    for ax in axes[-2:]:
        ax.set_xlabel(x)
    for ax in axes[::2]:
        ax.set_ylabel(y)


def _legend_below(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    spacing = {"columnspacing": 1.0, "handletextpad": 0.4, "handlelength": 1.4}
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), **spacing)


def _shades(count: int) -> np.ndarray:
    return plt.get_cmap("plasma")(np.linspace(0, 0.8, count))
