"""Figures of an experiment, as PNG and PDF. Importing this needs the `plot` extra."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cbs.sim.paper import reported
from cbs.sim.summary import Outcome
from cbs.sim.trial import curve_steps

# Okabe and Ito's colours suit colour-blind readers, and the dashes survive a grey printer.
_LINES: dict[str, dict[str, Any]] = {
    "track": {"color": "#D55E00", "linestyle": "-"},
    "ep": {"color": "#0072B2", "linestyle": (0, (6, 1.2))},
    "mcmc": {"color": "#E69F00", "linestyle": (0, (2.5, 1.2))},
    "mve": {"color": "#CC79A7", "linestyle": (0, (1, 1))},
    "bisect": {"color": "#009E73", "linestyle": (0, (5, 1.2, 1, 1.2))},
    "staircase": {"color": "#56B4E9", "linestyle": (0, (3, 1, 1, 1, 1, 1))},
    "oracle": {"color": "#555555", "linestyle": "-", "linewidth": 0.8},
}
_PLUGIN_COLOURS = ("#000000", "#882255", "#332288", "#999933", "#44AA99")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.xmargin": 0,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 150,
    "figure.constrained_layout.use": True,
}
_NAMES = {"oracle": "oracle (ignores the window)"}
_ERROR_LABEL = r"Gain error $\|\hat{h}-h\|\,/\,\|h\|$"


def draw(folder: Path, outcomes: Sequence[Outcome], paper: bool) -> None:
    """Write each case's figures. Those of the paper's experiment also carry its reported points."""
    groups = [list(group) for _, group in groupby(outcomes, lambda outcome: outcome.case)]
    with matplotlib.rc_context(_STYLE):
        for group in groups:
            name = f"n{group[0].case.users}-alpha{group[0].case.protection}"
            if _estimators(group):
                figure = Figure(figsize=(4.8, 3.6))
                _errors(figure.subplots(), group, paper)
                _save(figure, folder / f"error-{name}", _estimators(group), paper)
            if not paper:
                _save(_over_time(group), folder / f"throughput-{name}", group)
        if paper and _estimators(groups[0]):
            figure = Figure(figsize=(7.2, 5.6))
            for axes, group in zip(figure.subplots(2, 2).flat, groups, strict=True):
                _errors(axes, group, paper)
            _save(figure, folder / "paper", _estimators(groups[0]), paper)


def _estimators(group: Sequence[Outcome]) -> list[Outcome]:
    return [outcome for outcome in group if outcome.summary["final_error"] is not None]


def _line(method: str, group: Sequence[Outcome]) -> dict[str, Any]:
    if method in _LINES:
        return _LINES[method]
    number = [outcome.method for outcome in group if outcome.method not in _LINES].index(method)
    return {"color": _PLUGIN_COLOURS[number % len(_PLUGIN_COLOURS)]}


def _curves(axes: Axes, group: Sequence[Outcome], name: str) -> None:
    steps = curve_steps(group[0].case.steps)
    for outcome in reversed(group):  # The first method lies on top.
        curve, line = outcome.curves[name], _line(outcome.method, group)
        axes.fill_between(steps, curve.low, curve.high, color=line["color"], alpha=0.18, lw=0)
        axes.plot(steps, curve.mean, **line)
    axes.set_xlim(0, steps[-1])


def _title(outcome: Outcome) -> str:
    case, runs = outcome.case, outcome.summary["runs"]
    receivers = f" {case.receivers} receivers," * (case.receivers > 1)
    return rf"$N = {case.users}$,{receivers} $\alpha = {case.protection}$, {runs} run{'s' * (runs > 1)}"


def _errors(axes: Axes, group: Sequence[Outcome], paper: bool) -> None:
    _curves(axes, _estimators(group), "error")
    axes.axhline(0.01, color="#888888", linewidth=0.7, zorder=1.8)
    axes.set(yscale="log", title=_title(group[0]), ylabel=_ERROR_LABEL)
    axes.set_xlabel("Probes" if paper else "Primary packets")
    if not paper:
        return
    axes.set_ylim(1e-4, 200)
    for outcome in group:
        if theirs := reported(outcome):
            points = [(theirs.probes_to_1pct, 0.01), (outcome.case.steps, theirs.final_error)]
            for step, error in points:
                if step and error:
                    colour = _line(outcome.method, group)["color"]
                    axes.plot(
                        step, error, "o", color=colour, mec="black", mew=0.7, ms=5, clip_on=False
                    )


def _over_time(group: Sequence[Outcome]) -> Figure:
    case, budget = group[0].case, group[0].summary["window_budget"]
    figure = Figure(figsize=(7.2, 5.2))
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3, 2])
    _curves(top, group, "share")
    top.set(title=_title(group[0]), ylabel="Throughput / oracle's", ylim=(0, None))
    _curves(bottom, group, "window_nacks")
    bottom.axhline(budget, color="black", linewidth=1)
    bottom.annotate("budget", (case.steps, budget), (3, 0), textcoords="offset points", va="center")
    bottom.locator_params(axis="y", integer=True, nbins=7)
    bottom.set(xlabel="Primary packets", ylabel=f"NACKs in the last {case.window}")
    bottom.set_ylim(0, max(1.25 * budget, bottom.get_ylim()[1]))
    if case.jump_at:
        for axes in (top, bottom):
            axes.axvline(case.jump_at, color="#888888", linewidth=0.7)
        label = f"{case.jump_db:g} dB jump"
        bottom.annotate(label, (case.jump_at, 0), (3, 3), textcoords="offset points")
    return figure


def _save(figure: Figure, stem: Path, group: Sequence[Outcome], paper: bool = False) -> None:
    keys = [
        Line2D([], [], label=_NAMES.get(o.method, o.method), **_line(o.method, group))
        for o in group
    ]
    if paper:
        dot: dict[str, Any] = {"marker": "o", "color": "white", "mec": "black", "mew": 0.7, "ms": 5}
        keys.append(Line2D([], [], label="as published", **dot))
    columns = 5 if figure.get_figwidth() > 6 else 3
    figure.legend(handles=keys, loc="outside lower center", ncols=columns, columnspacing=1.3)
    figure.savefig(f"{stem}.png")
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
