"""Panels, colours, titles and legends: what every figure shares."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pymarray.messages import PymarrayError

if TYPE_CHECKING:
    from matplotlib.collections import PathCollection

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#B0B0B0"
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
_MARKERS = "os^DvP"
_DASHES = ("-", "--", "-.", ":")

SMALL = 8  # points
LETTER = 0.58  # The mean width of a letter, in font sizes.
_MOST_VECTOR_POINTS = 500
_MOST_PANELS = 100


def colour(index: int) -> str:
    """The colour of a series. Its marker and dash repeat at other steps, to keep many apart."""
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    """The marker of a series."""
    return _MARKERS[index % len(_MARKERS)]


def dash(index: int) -> Any:
    """The line style of a series."""
    return _DASHES[index % len(_DASHES)]


def shorten(text: object, limit: int = 28) -> str:
    """A name on one line, cut in the middle, since names tend to differ at their ends."""
    line = " ".join(str(text).split())
    return line if len(line) <= limit else f"{line[: limit // 2]}…{line[1 - limit // 2 :]}"


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is, and does not read as mathematics."""
    return text.replace("$", r"\$")


def panel(ax: Axes | None, size: tuple[float, float] = (6.0, 4.5)) -> Axes:
    """``ax``, or the one panel of a new figure of ``size`` inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise PymarrayError(f"ax must be one Matplotlib Axes; got {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    ax: Axes | None,
    count: int,
    remedy: str,
    *,
    size: tuple[float, float],
) -> list[Axes]:
    """``count`` panels of ``size`` inches each. ``remedy`` says how to ask for one."""
    if count == 1:
        return [panel(ax)]
    if ax is not None:
        raise PymarrayError(f"ax= holds one panel, but this figure has {count}. {remedy}")
    if count > _MOST_PANELS:
        raise PymarrayError(f"This figure would have {count:,} panels, too many to read. {remedy}")
    from matplotlib import pyplot

    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    inches = (max(columns * size[0] + 0.6, 5.5), rows * size[1] + 0.8)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for position in range(count, len(grid)):
        grid[position].remove()
        grid[position - columns].tick_params(labelbottom=True)
    return [panel(each) for each in grid[:count]]


def figure_of(ax: Axes) -> Any:
    """The figure that holds a panel."""
    return ax.figure


def drawn(axes: Sequence[Axes]) -> Axes | Figure:
    """What a plot returns: its one panel, or the figure that holds several."""
    return axes[0] if len(axes) == 1 else figure_of(axes[0])


def extent(ax: Axes) -> tuple[float, float]:
    """A panel's width and height in points."""
    scale = 72 / figure_of(ax).dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def points(ax: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> PathCollection:
    """A scatter plot, which is rasterised when it would bloat a PDF."""
    many = np.size(x) > _MOST_VECTOR_POINTS
    style = {"s": 5 if many else 12, "color": GREY, "linewidths": 0, "rasterized": many} | style
    return ax.scatter(x, y, **style)


def zero_line(ax: Axes, *, vertical: bool = False) -> None:
    """Mark the level of no change."""
    (ax.axvline if vertical else ax.axhline)(0, color="0.35", linewidth=0.6, zorder=1.5)


def _fitted(text: str, room: float, size: float) -> str:
    """Text that is wrapped to ``room`` points."""
    width = max(int(room / (LETTER * size)), 16)
    if len(text) > width:
        text = text.replace(" (", "\n(", 1)
    lines = (textwrap.fill(line, width, break_on_hyphens=False) for line in text.split("\n"))
    return literal("\n".join(lines))


def _legend(owner: Any, axes: Sequence[Axes], room: float, **place: Any) -> int:
    """One entry for each label in ``axes``, in as many columns as fit. Returns its rows."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return 0
    widths = np.array([SMALL * (LETTER * len(label) + 3.2) for label in entries])
    columns = max(
        count
        for count in range(1, len(widths) + 1)
        if count == 1 or sum(part.max() for part in np.array_split(widths, count)) <= room
    )
    legend = owner.legend(
        entries.values(), entries, ncols=columns, fontsize=SMALL, frameon=False,
        handlelength=1.8, handletextpad=0.4, columnspacing=1.0, borderpad=0, **place,
    )  # fmt: skip
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([24])
            handle.set_alpha(1)
    return math.ceil(len(entries) / columns)


def entry(text: object) -> str:
    """A user's name as a legend label. Matplotlib hides those that start with an underscore."""
    label = literal(shorten(text, 48))
    return f" {label}" if label.startswith("_") or not label else label


def finish(ax: Axes, title: str, x: str, y: str) -> Axes:
    """Name a panel and its axes. The legend goes above it, where it hides no data."""
    width, height = extent(ax)
    rows = _legend(ax, [ax], width, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.4)
    ax.set_title(_fitted(title, width, 10), loc="left", fontsize=10, pad=6 + 1.6 * SMALL * rows)
    ax.set_xlabel(_fitted(x, 1.1 * width, 10))
    ax.set_ylabel(_fitted(y, 1.1 * height, 10))
    return ax


def finish_all(
    axes: Sequence[Axes], title: str, names: Sequence[str], x: str, y: str
) -> Axes | Figure:
    """Name a grid, and each of its panels by ``names``."""
    if len(axes) == 1:
        return finish(axes[0], ": ".join(filter(None, [title, names[0]])), x, y)
    figure = figure_of(axes[0])
    width, height = 72 * figure.get_size_inches()
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(_fitted(name, 1.1 * extent(ax)[0], 9), fontsize=9, pad=3)
        ax.tick_params(labelsize=SMALL)
    # Constrained layout gives a title and an outside legend one margin; blank lines make room.
    rows = _legend(figure, axes, width, loc="upper center", bbox_to_anchor=(0.5, 1 - 16 / height))
    figure.suptitle(literal(shorten(title, int(width / 6.4))) + "\n" * rows, fontsize=11)
    if x:
        figure.supxlabel(_fitted(x, width, 10), fontsize=10)
    if y:
        figure.supylabel(_fitted(y, height, 10), fontsize=10)
    return figure


def name_ticks(ax: Axes, names: Sequence[object]) -> None:
    """Name the positions 0, 1, … of the x axis, leaving some out if they would overlap."""
    labels = [shorten(name, 24) for name in names]
    room = extent(ax)[0] / len(labels)
    step = math.ceil(SMALL / room)
    upright = max(map(len, labels)) * LETTER * SMALL + 2 > room
    ax.set_xticks(
        range(0, len(labels), step),
        [literal(label) for label in labels[::step]],
        rotation=90 * upright,
        fontsize=SMALL,
    )
    ax.set_xlim(-0.6, len(labels) - 0.4)
