"""The plot of a sweep: the objective and each decision, over the cases."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas.api.types import is_numeric_dtype

from greybox_bo.errors import StudyError
from greybox_bo.report import drawing
from greybox_bo.report.drawing import BLUE, GREY, RED
from greybox_bo.report.findings import DEVIATIONS
from greybox_bo.study.formatting import shown
from greybox_bo.study.sweep import OK, OUTCOME

MOST_LINES = 8


def plot_sweep(table: pd.DataFrame, x: str | None = None, by: str | None = None) -> Figure:
    """Plot the result of `Study.sweep`: the objective, and each decision that the cases leave open.

    The bars are two standard deviations each way. A case that the table marks has an open dot, and
    one with no feasible point a cross on the axis.

    Args:
        table: what `sweep` has returned, or some of its rows.
        x: the column along the axis. By default, the one that the cases give most values of.
        by: a column that gets a line for each of its values. By default, the one other column that
            the cases vary, if there is just one.

    Returns:
        A Matplotlib figure that pyplot does not hold.

    Raises:
        StudyError: if `table` is not the result of a sweep, or lacks `x` or `by`.
    """
    if not isinstance(table, pd.DataFrame) or not set(OUTCOME) <= set(table.columns):
        raise StudyError("expected the DataFrame that study.sweep(cases) returns. Pass that.")
    settings = [name for name in table.columns if name not in OUTCOME]
    if wrong := [name for name in (x, by) if name is not None and name not in settings]:
        raise StudyError(
            f"the sweep has no column {wrong[0]!r} to plot over. Use one of {settings}."
        )
    if table.empty:
        return drawing.figure([partial(drawing.note, text="The sweep has no case.")])
    given = [name for name in table.attrs.get("given", settings[:1]) if name in settings]
    counts = {name: table[name].nunique() for name in given if name != by}
    x = x or max(counts, key=counts.__getitem__, default=settings[0])
    others = [name for name, count in counts.items() if count > 1 and name != x]
    if by is None and len(others) == 1 and counts[others[0]] <= MOST_LINES:
        by = others[0]
    is_joined = set(others) <= {by}  # or a line would zigzag between cases that differ otherwise
    shown_columns = ["objective", *(name for name in settings if name not in {*given, x, by})]
    return drawing.figure([partial(_draw, table, x, y, by, is_joined) for y in shown_columns])


def _draw(table: pd.DataFrame, x: str, y: str, by: str | None, is_joined: bool, axes: Axes) -> None:
    across, up = _positions(table[x], axes, "x"), _positions(table[y], axes, "y")
    groups = {"": np.ones(len(table), dtype=bool)}
    if by is not None:
        values = sorted(table[by].dropna().unique().tolist(), key=lambda v: (isinstance(v, str), v))
        groups = {shown(value, 3): (table[by] == value).to_numpy() for value in values}
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(groups))) if by else [BLUE]
    is_ok, stds = (table["status"] == OK).to_numpy(), table["objective_std"].to_numpy()
    has_line = is_joined and is_numeric_dtype(table[x]) and is_numeric_dtype(table[y])
    for (name, is_own), colour in zip(groups.items(), colours, strict=True):
        rows = np.flatnonzero(is_own)[np.argsort(across[is_own])]
        if has_line:
            axes.plot(across[rows], up[rows], color=colour, lw=1.2)
        if y == "objective":
            axes.errorbar(across[rows], up[rows], DEVIATIONS * stds[rows], ls="", lw=0.8, c=colour)
        sure, marked = rows[is_ok[rows]], rows[~is_ok[rows]]
        axes.plot(across[sure], up[sure], "o", ms=4, color=colour, label=name or None)
        axes.plot(across[marked], up[marked], "o", ms=4, color=colour, mfc="white")
    is_lacking = table["objective"].isna().to_numpy()
    if (~is_ok & ~is_lacking).any():
        axes.plot([], [], "o", ms=4, color=GREY, mfc="white", label="in doubt")
    if is_lacking.any():
        where = across[is_lacking], np.zeros(is_lacking.sum())
        on_the_axis = axes.get_xaxis_transform()
        axes.plot(*where, "x", color=RED, label="infeasible", transform=on_the_axis, clip_on=False)
    drawing.legend(axes, 5)
    if by is not None and (legend := axes.get_legend()):
        legend.set_title(drawing.printable(by))
        legend.get_title().set(fontsize=drawing.SMALL, parse_math=False)
    units = table.attrs.get("units", {})
    drawing.name_axes(axes, *(f"{n} [{units[n]}]" if units.get(n) else n for n in (x, y)))


def _positions(column: pd.Series, axes: Axes, which: str) -> np.ndarray:
    """Its numbers; or for options their places, which get their names as ticks."""
    if is_numeric_dtype(column):
        drawing.set_scale(axes, which, "linear")
        getattr(axes, f"{which}axis").get_major_formatter().set_useOffset(False)
        return column.to_numpy(dtype=float)
    places, names = pd.factorize(column)
    labels = [drawing.printable(shown(name)) for name in names]
    getattr(axes, f"set_{which}ticks")(range(len(names)), labels, parse_math=False)
    return np.where(places < 0, np.nan, places)
