"""Draw a record's density functions."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from psi_pipeline.crystals.sheets import NO_DENSITIES
from psi_pipeline.crystals.space import space_densities
from psi_pipeline.density.sequence import PeriodicSequence
from psi_pipeline.errors import PsiError, UsageError, printable
from psi_pipeline.explain.comparison import is_sheet
from psi_pipeline.explain.lines import Line
from psi_pipeline.explain.records import CrystalRecord, Record
from psi_pipeline.kernels import Array, Floats
from psi_pipeline.settings import Settings

KINDS = ("intervals", "curves", "densigram", "trapezoids")
_CURVES, _MOST_SHAPES = 8, 200
_COLORS = colormaps["tab10"]
Curves = list[tuple[int, Array, Array]]


def check_plot(path: str, kind: str = "all") -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    if kind not in (*KINDS, "all", "space"):
        raise UsageError(f"--kind {kind}: choose all, {', '.join(KINDS)} or space")


def _finish(axes: Any, title: str, unit: str, y_label: str, end: float) -> None:
    axes.set(
        title=title,
        xlabel=f"growth t ({unit})",
        ylabel=y_label,
        xlim=(0, end or None),
        ylim=(0, None),
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_curves(axes: Any, curves: Curves, unit: str, whole: str, end: float) -> None:
    for i, (k, t, psi) in enumerate(curves):
        axes.plot(t, psi, color=_COLORS(i % 10), label=rf"$\psi_{{{k}}}$" if i < 12 else None)
    _finish(axes, "Density functions", unit, f"fraction of {whole} covered exactly k times", end)


def _draw_densigram(axes: Any, curves: Curves, unit: str, whole: str, end: float) -> None:
    grid = np.unique(np.concatenate([t for _, t, _ in curves]))
    # As in the paper the sums start from ψ_1, so what is left above them is empty space.
    layers = [
        (i, k, np.interp(grid, t, psi))
        for i, (k, t, psi) in enumerate(curves)
        if k or len(curves) == 1
    ]
    axes.stackplot(
        grid,
        [values for _, _, values in layers],
        colors=[_COLORS(i % 10) for i, _, _ in layers],
        labels=[rf"$\psi_{{{k}}}$" for _, k, _ in layers[:12]],
        alpha=0.85,
    )
    _finish(axes, "Densigram: running sums", unit, f"fraction of {whole}, summed over k", end)
    axes.set_ylim(0, 1.02)


def _draw_intervals(
    axes: Any, starts: Floats, ends: Floats, period: float, unit: str, growth: float
) -> None:
    title = "Intervals growing by t; darker is covered more often"
    width = period
    if len(starts) > _MOST_SHAPES:
        title, width = (
            f"The first {_MOST_SHAPES} of {len(starts):,} intervals, growing by t",
            starts[_MOST_SHAPES] or period,
        )
    shapes = [
        (i, a + turn * period, b + turn * period)
        for turn in range(-min(int((ends.max() + growth) // period), 50), int(growth // period) + 2)
        for i in np.flatnonzero(
            (starts + turn * period - growth < width) & (ends + turn * period + growth > 0)
        )[: 2 * _MOST_SHAPES]
        for a, b in [(starts[i], ends[i])]
    ]
    alpha = float(
        np.clip(0.8 * period / (np.sum(ends - starts) + 2 * growth * len(starts)), 0.02, 0.3)
    )
    lanes = min(len(starts), 12) if np.any(ends[:-1] > starts[1:]) else 1  # bars under the axis
    for i, a, b in shapes:
        corners = [(a, 0), (b, 0), (b + growth, growth), (a - growth, growth)]
        axes.add_patch(Polygon(corners, facecolor=("#1c2430", alpha), edgecolor=_COLORS(i % 10)))
        height = -0.025 * growth * (1 + i % lanes)
        axes.plot(
            [a, b],
            [height] * 2,
            color=_COLORS(i % 10),
            linewidth=3,
            marker="|",
            solid_capstyle="butt",
        )
    axes.set(title=title, xlabel=f"position in the period ({unit})", ylabel=f"growth t ({unit})")
    axes.set(xlim=(0, width), ylim=(-0.025 * growth * (lanes + 1), growth))
    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= growth])
    axes.spines[["top", "right"]].set_visible(False)


def _draw_trapezoids(axes: Any, line: Line, k: int, unit: str) -> None:
    sequence = PeriodicSequence(zip(line.first.tolist(), line.last.tolist()), line.period)
    shapes = [shape for shape in sequence.trapezoids(k) if len(shape) > 1]
    grid = np.unique([0, *(t for shape in shapes[:_MOST_SHAPES] for t, _ in shape)])
    below = np.zeros(len(grid))
    for i, shape in enumerate(shapes[:_MOST_SHAPES]):
        label = rf"$\eta_{{{i + 1}}}$" if len(shapes) <= 8 else r"each $\eta$" if i == 0 else None
        above = below + np.interp(grid, [t for t, _ in shape], [eta for _, eta in shape])
        axes.fill_between(grid, below, above, facecolor=(_COLORS(i % 10), 0.35), label=label)
        if len(shapes) <= 8:
            axes.plot(*zip(*shape), color=_COLORS(i % 10), linestyle="--")
        below = above
    t, psi = zip(*sequence.corners(k))
    axes.plot(t, psi, color="black", linewidth=2, label=rf"$\psi_{{{k}}}$")
    shown = f" ({_MOST_SHAPES} shown)" if len(shapes) > _MOST_SHAPES else ""
    shown += ", stacked; dashed: each alone" if len(shapes) <= 8 else ", stacked"
    _finish(
        axes,
        rf"$\psi_{{{k}}}$ as a sum of {len(shapes):,} trapezoids{shown}",
        unit,
        "fraction of the period",
        1.05 * t[-1],
    )


def _save(figure: Figure, title: str, path: str) -> None:
    figure.suptitle(printable(title), parse_math=False, fontweight="bold", wrap=False)
    try:
        with warnings.catch_warnings(action="ignore"):  # about letters that the font lacks
            figure.savefig(path, dpi=110)
    except OSError as error:
        raise PsiError(f"cannot write {path}: {error.strerror}") from None


def plot_space(t: Floats, psi: Floats, error: float, title: str, unit: str, path: str) -> None:
    figure = Figure((8, 7.5), layout="constrained")
    curves = [(k, t, values) for k, values in enumerate(psi)]
    for draw, axes in zip((_draw_curves, _draw_densigram), figure.subplots(2)):
        draw(axes, curves, unit, "space", t[-1])
    _save(figure, f"{title} (estimates, ± {error:.1g})", path)


def plot_record(
    record: Record, path: str, kind: str, k: int | None, direction: int, settings: Settings
) -> None:
    if kind == "space":
        if not isinstance(record, CrystalRecord):
            raise UsageError("--kind space is for crystals")
        if is_sheet(record):
            raise PsiError(f"{record.id}: {NO_DENSITIES}")
        crystal = record.crystal
        t, psi, errors = space_densities(crystal.cell, crystal.fractional, crystal.radii, settings)
        plot_space(t, psi, errors.max(), f"{record.title()}, in 3D", "Å", path)
        return
    if not record.size:
        raise PsiError(f"{record.id} has no events, and so no curves to draw")
    if direction >= record.directions:
        raise UsageError("--direction is for crystals")
    starts, ends, period = record.intervals(direction)
    unit = record.unit or "the data's unit"
    if unit == "s" and period >= 600:
        unit, size = ("h", 3600) if period >= 6 * 3600 else ("min", 60)
        starts, ends, period = starts / size, ends / size, period / size
    line = Line.of(starts, ends, period)
    curves = line.curves(_CURVES)
    end = curves[-1][1][-1]
    figure = Figure((13, 8) if kind == "all" else (8, 4.6), layout="constrained")
    kinds = KINDS if kind == "all" else (kind,)
    for name, axes in zip(
        kinds, figure.subplots(2, 2).ravel() if kind == "all" else [figure.subplots()]
    ):
        if name == "intervals":
            _draw_intervals(axes, starts, ends, period, unit, curves[2][1][-1] or period / 2)
        elif name == "trapezoids":
            _draw_trapezoids(axes, line, k or curves[1][0], unit)
        else:
            (_draw_curves if name == "curves" else _draw_densigram)(
                axes, curves, unit, "the period", end
            )
    _save(figure, record.title(direction), path)
