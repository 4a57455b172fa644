"""A result as a table, for a terminal or a notebook."""

from __future__ import annotations

import html
import math
from typing import TYPE_CHECKING

import numpy as np

from .._compiler.entries import entry_names

if TYPE_CHECKING:
    from ..results import Estimate, Result

_SETTINGS_SHOWN = ("eta", "window", "beta", "friction", "dt", "time", "replicas")
_ENTRIES_SHOWN = 10


def as_text(result: Result) -> str:
    table = _table(result)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join([_title(result), *lines, *_notes(result)])


def as_html(result: Result) -> str:
    def wrap(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head, *body = _table(result)
    rows = "".join(f"<tr>{wrap('td', row)}</tr>" for row in body)
    table = f"<table><thead><tr>{wrap('th', head)}</tr></thead><tbody>{rows}</tbody></table>"
    return f"<div>{wrap('p', [_title(result)])}{table}{wrap('p', _notes(result))}</div>"


def _title(result: Result) -> str:
    settings = result.settings
    values = ", ".join(f"{name}={settings[name]:g}" for name in _SETTINGS_SHOWN if name in settings)
    return f"{settings['model']}, {settings['method']}: {values}"


def _table(result: Result) -> list[list[str]]:
    table = [["observable", "response", "std. error", "95% interval", "asympt. variance"]]
    if result.uncontrolled is not None:
        table[0].append("controls' gain")
    for whole, estimate in result.items():
        names = entry_names(whole, np.shape(estimate.value))
        stride = math.ceil(len(names) / _ENTRIES_SHOWN)  # the ends alone are often empty bins
        table += [_row(result, name) for name in names[::stride]]
        if stride > 1:
            table.append([f"(1 in {stride} of {len(names)})", *[""] * (len(table[0]) - 1)])
    return table


def _row(result: Result, name: str) -> list[str]:
    e = result[name]
    interval = "[{:.5g}, {:.5g}]".format(*e.interval())
    row = [name, f"{e.value:.5g}", f"{e.stderr:.2g}", interval, f"{e.asymptotic_variance:.4g}"]
    return row if result.uncontrolled is None else [*row, _gain(result.uncontrolled[name], e)]


def _gain(plain: Estimate, controlled: Estimate) -> str:
    """The factor by which the controls cut the variance."""
    with np.errstate(all="ignore"):
        gain = np.divide(plain.asymptotic_variance, controlled.asymptotic_variance)
    return "" if np.isnan(gain) else f"{float(f'{gain:.2g}'):,g}×"


def _notes(result: Result) -> list[str]:
    apart = "" if result.fraction_apart is None else f"Fraction apart {result.fraction_apart:.3g}. "
    verdict = [f"UNRELIABLE: {warning}" for warning in result.warnings]
    summary = apart + _paths(result) + ("" if verdict else " No warnings.")
    return [summary, *([f"Note: {result.note}"] if result.note else []), *verdict]


def _paths(result: Result) -> str:
    in_python = result.settings.get("in_python", [])
    compiled = [role for role in result.settings["lane_by_lane"] if role not in in_python]
    paths = {"lane by lane": compiled, "in plain Python": in_python}
    named = [f"Run {path}: {', '.join(roles)}." for path, roles in paths.items() if roles]
    return " ".join(named) or "Run in SIMD lanes."
