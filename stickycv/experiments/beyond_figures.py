"""The figures of Chapters 11 and 14 that come straight from stored runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from stickycv import plots
from stickycv.experiments.stored import Run, Stored

RIVALS = ("green_kubo", "likelihood_ratio")
CLUSTER = {"eta": 0.01, "beta": 1.0, "particles": 18}  # each panel varies one of these


def pooled_variance(runs: Sequence[Run], observable: str) -> tuple[float, float]:
    """The asymptotic variance from independent runs of one setting, and its error."""
    # Weights taken from the runs' own error bars would favour those that came out low.
    weights = np.array([max(run.settings["replicas"], 32) for run in runs], float)
    weights /= weights.sum()
    variances = [run[observable].asymptotic_variance for run in runs]
    errors = [run[observable].asymptotic_variance_stderr for run in runs]
    return float(weights @ variances), float(np.linalg.norm(weights * errors))


def cluster_runs(stored: Stored, method: str, **where: Any) -> list[Run]:
    """The steady-state runs of the cluster. For NEMD, the X of every coupled run counts too."""
    every = where.pop("relabel_every", 1000)
    wanted = {"model": "lennard_jones", **where}
    runs = [r for r in stored.runs if wanted.items() <= (CLUSTER | r.settings).items()]
    runs = [run for run in runs if run.about["point"]["staged"]]
    if method == "nemd":
        return [run.nemd or run for run in runs if run.method not in RIVALS]
    runs = [run for run in runs if run.settings.get("relabel_every", 1000) == every]
    return [run for run in runs if run.method == method]


def hybrids(stored: Stored) -> Figure:
    """The two hybrid tests beside the couplings that they mix."""
    figure, axes = plt.subplots(1, 2, figsize=(6.4, 3.9), sharex=True)
    for ax, model in zip(axes, ("harmonic_shear", "cosine_wells"), strict=True):
        for method, test, shift in (
            ("synchronous", {}, 0.94),
            ("sticky", {}, 1.0),
            ("hybrid", {"hybrid_test": "drift"}, 1.06),
            ("hybrid", {"hybrid_test": "paper"}, 1.12),
        ):
            eta, *y = stored.curve(method, "covariance", "asymptotic_variance", model=model, **test)
            look: dict[str, Any] = {"ls": "-", "lw": 0.8}
            if test:
                look["label"] = f"hybrid, {test['hybrid_test']} test"
            if test.get("hybrid_test") == "paper":
                look |= {"mfc": "white", "ls": ":"}
            plots.series(ax, shift * eta, y[0], y[1], method, **look)
        ax.set(title=model.replace("_", " "), xscale="log", yscale="log", xlabel=r"$\eta$")
    axes[0].set_ylabel(r"asymptotic variance $\sigma^2$")
    return _with_legend(figure, columns=2)


def cluster(stored: Stored) -> Figure:
    """The price of the mobility and the time apart, against η, β and the number of particles."""
    figure, axes = plt.subplots(3, 2, figsize=(6.4, 8.2), sharex="row")
    labels = {"eta": r"$\eta$", "beta": r"$\beta$", "particles": "particles"}
    for (left, right), (key, label) in zip(axes, labels.items(), strict=True):
        fixed = {name: value for name, value in CLUSTER.items() if name != key}
        for method in ("nemd", "sticky", "particlewise", "matched"):
            runs = cluster_runs(stored, method, **fixed)
            xs = sorted({(CLUSTER | run.settings)[key] for run in runs})
            groups = [cluster_runs(stored, method, **fixed, **{key: x}) for x in xs]
            if not groups:
                continue
            forces = 1 if method == "nemd" else 2
            price = forces * np.array([pooled_variance(group, "mobility") for group in groups])
            plots.series(left, xs, price[:, 0], price[:, 1], method, ls="-", lw=0.8)
            if method != "nemd":
                apart = [group[0].fraction_apart or 0 for group in groups]
                error = [group[0].fraction_apart_stderr or 0 for group in groups]
                plots.series(right, xs, apart, error, method, ls="-", lw=0.8)
            elif key == "eta":
                plots.guide(right, [xs[0], 0.1], 1, 4.0, label=r"$\propto\eta$")
            else:
                left.set_xscale("log")
                left.set_xticks(xs, [f"{x:g}" for x in xs])
                left.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
                right.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        if key == "eta":
            left.set_xscale("log")
        left.set(xlabel=label, yscale="log", ylabel=r"$\sigma^2\times$ forces per step")
        right.set(xlabel=label, yscale="log", ylabel="share of the time apart")
    axes[0, 1].legend(handles=axes[0, 1].lines[:1], loc="lower right")
    return _with_legend(figure, columns=4)


def restarts(stored: Stored) -> Figure:
    """The estimates of restarted pairs, and their variance, against the horizon."""
    figure, axes = plt.subplots(2, 2, figsize=(6.4, 5.6), sharex=True)
    green, orange = (plots.style(method)["color"] for method in ("synchronous", "nemd"))
    for (top, bottom), name in zip(axes.T, ("mobility", "tilt"), strict=True):
        for run, ls in zip(stored.select("synchronous", beta=4.0), ("-", "--"), strict=False):
            eta, replicas = run.settings["eta"], run.settings["replicas"]
            t, mean, error = run[name].times, run[name].running, run[name].running_stderr
            top.plot(t, mean, color=green, ls=ls, label=rf"restarted, $\eta={eta:g}$")
            top.fill_between(t, mean - error, mean + error, color=green, alpha=0.2, lw=0)
            bottom.plot(t, t * replicas * error**2, color=green, ls=ls)
            steady = cluster_runs(stored, "nemd", beta=4.0, eta=eta)
            if steady:
                bottom.axhline(pooled_variance(steady, name)[0], color=orange, ls=ls, lw=1.2)
        for run in stored.select("nemd", beta=4.0, eta=0.1):
            value, stderr = run[name].value, run[name].stderr
            top.axhspan(value - stderr, value + stderr, color=orange, alpha=0.2, lw=0)
            top.axhline(value, color=orange, ls="--", lw=1.2, label=r"NEMD, $\eta=0.1$")
        top.set(title=name, xscale="log")
        bottom.set(xlabel="horizon $H$", yscale="log")
    axes[0, 0].plot([], [], color=orange, lw=1.2, label=r"NEMD, $\eta=0.01$")
    axes[0, 0].set(ylabel="estimate")
    axes[1, 0].set(ylabel=r"variance per unit time")
    return _with_legend(figure, columns=2)


def windows(stored: Stored) -> Figure:
    """The two correlation estimators and their variances, against the window."""
    figure, axes = plt.subplots(3, 2, figsize=(6.4, 7.8), sharex="row")
    models = {"harmonic_shear": "harmonic", "cosine_wells": "cosine wells"}
    for (left, right), model in zip(axes, (*models, "lennard_jones"), strict=True):
        for method, shift in zip(RIVALS, (0.97, 1.03), strict=True):
            name = stored.select(method, model=model)[0].observables[0]
            for ax, measure in ((left, "value"), (right, "asymptotic_variance")):
                window, y, error = stored.curve(method, name, measure, x="window", model=model)
                plots.series(ax, shift * window, y, error, method)
        plots.guide(right, window[-2:] * [0.7, 1], 1, 0.5 * y[-1] / window[-1])
        left.set(title=models.get(model, "cluster, mobility"), ylabel="estimate")
        right.set(yscale="log", ylabel=r"$\sigma^2$")
        for ax in (left, right):
            ax.set(xscale="log", xlabel="window $w$")
            ax.set_xticks(window, [f"{w:g}" for w in window])
            ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    return _with_legend(figure, columns=2)


def _with_legend(figure: Figure, columns: int) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.0)
    return figure
