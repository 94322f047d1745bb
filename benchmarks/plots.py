"""The race's pictures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.measure import Run

_LABELS = {"hess": "aasn, Hessian", "pattern": "aasn, pattern", "alone": "aasn, gradient alone"}
_COLORS = {
    "hess": "#08306b",
    "pattern": "#2171b5",
    "alone": "#6baed6",
    "L-BFGS-B": "#d94801",
    "TNC": "#b8860b",
    "TRB": "#238b45",
    "Ipopt": "#88419d",
}


def _style(solver: str) -> dict[str, Any]:
    return {
        "label": _LABELS.get(solver, solver),
        "color": _COLORS[solver],
        "linestyle": "-" if solver in _LABELS else "--",
    }


def performance_profile(rows: list[dict[str, Run]], path: Path) -> None:
    """Dolan and Moré's: the share of problems solved within a factor of the fastest time."""
    times = np.array([[run.seconds if run.solved else np.nan for run in row.values()] for row in rows])
    ratios, factors = times / np.fmin.reduce(times, axis=1, keepdims=True), np.geomspace(1, 128, 400)
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for solver, column in zip(rows[0], ratios.T, strict=True):
        axes.plot(factors, 100 * (column[:, None] <= factors).mean(0), **_style(solver))
    axes.set(
        xscale="log",
        xlim=(1, 128),
        ylim=(0, 102),
        xlabel="time, as a multiple of the fastest solver's",
        ylabel=f"% of {len(rows)} problems solved",
    )
    axes.set_xticks(2 ** np.arange(8), map(str, 2 ** np.arange(8)))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def time_against_size(tables: dict[int, dict[str, dict[str, Run]]], path: Path) -> None:
    """A panel a problem. A run that did not solve its problem within the limit has no point."""
    first = next(iter(tables.values()))
    columns = min(5, len(first))
    figure = Figure(figsize=(12, 2.4 * -(-len(first) // columns) + 0.6), layout="constrained")
    panels = figure.subplots(-(-len(first) // columns), columns, squeeze=False, sharey=True).ravel()
    for axes, (name, row) in zip(panels, first.items(), strict=False):
        for solver in row:
            runs = [table[name][solver] for table in tables.values()]
            axes.loglog(
                list(tables), [run.seconds if run.solved else np.nan for run in runs], marker=".", **_style(solver)
            )
        axes.set_title(name, fontsize=10)
        axes.grid(alpha=0.3)
    for axes in panels[len(first) :]:
        axes.set_visible(False)
    figure.supxlabel("variables")
    figure.supylabel("seconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    figure.savefig(path, dpi=80)
