"""Matplotlib, imported only when something is drawn."""

from typing import Any


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs Matplotlib. Install the 'plot' extra.") from error
    return pyplot.subplots()[1]
