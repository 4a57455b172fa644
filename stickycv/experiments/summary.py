"""The table ``summary.csv``: one row for each run and observable."""

import csv
import io
from typing import Any

from .stored import MEASURES, Stored

_NUMBERS = [name for pair in MEASURES.items() for name in pair]


def summary(stored: Stored) -> bytes:
    seconds = {run.provenance["name"]: run.cpu_seconds for run in stored}  # a pair's, for its X
    settings, numbers = [], []
    for method in sorted({run.settings["method"] for run in stored} | {"nemd"}):
        for run in stored.select(method):
            point, name = run.provenance["point"], run.provenance["name"]
            for observable, estimate in run.items():
                names = {"model": point["model"], "method": method}
                settings.append(names | point["parameters"] | point["options"])
                numbers.append(
                    {"observable": observable}
                    | {key: getattr(estimate, key) for key in _NUMBERS}
                    | {k: getattr(run, k) for k in ("fraction_apart", "fraction_apart_stderr")}
                    | {"reliable": run.reliable, "cpu_seconds": seconds[name]}
                    | {"file": f"{name}.npz"}
                )
    columns = list(dict.fromkeys(key for row in settings + numbers for key in row))
    rows = [[(s | n).get(key) for key in columns] for s, n in zip(settings, numbers, strict=True)]
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in [columns, *rows])
    # Excel takes a file for UTF-8 only if it is marked so.
    return file.getvalue().encode("ascii" if file.getvalue().isascii() else "utf-8-sig")


def _cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from reading text as a formula, a number or a date."""
    if isinstance(value, str):
        value = value.replace("\r", " ")  # which the writer would not quote
        return value if value[:1].isalpha() else f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value
