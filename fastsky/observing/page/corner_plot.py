"""The posterior's main parameters, pair by pair."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from fastsky.core.arrays import Reals
from fastsky.observing.source_panels import COLOUR


def corner_columns(
    samples: Mapping[str, Reals], source: Mapping[str, Reals], masses: bool
) -> dict[str, Reals]:
    """By label. With `masses`, those take the place of the sky, which the map shows anyway."""
    if masses:
        columns = {
            "Chirp mass (M$_\\odot$)": source["chirp_mass"],
            "Mass ratio": source["mass2"] / source["mass1"],
            "Effective spin": source["chi_eff"],
        }
    else:
        columns = {"RA (deg)": _unbroken(np.degrees(samples["ra"])), "Dec (deg)": np.degrees(samples["dec"])}
    columns |= {"Distance (Mpc)": source["distance"], "Inclination (deg)": np.degrees(source["theta_jn"])}
    return {label: values for label, values in columns.items() if np.ptp(np.quantile(values, [0.002, 0.998]))}


def _unbroken(ra: Reals) -> Reals:
    """Negative below 360 degrees, if that keeps a region across RA 0 in one piece."""
    turned = (ra + 180) % 360 - 180
    return turned if turned.std() < ra.std() / 2 else ra


def corner_plot(columns: Mapping[str, Reals], figure: Figure) -> None:
    import corner

    corner.corner(
        np.column_stack(list(columns.values())),
        labels=list(columns),
        range=[0.998] * len(columns),
        fig=figure,
        color=COLOUR,
        bins=30,
        smooth=1.0,
        levels=(0.5, 0.9),
        quantiles=(0.05, 0.95),
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        max_n_ticks=3,
        labelpad=0.14,
        quiet=True,
    )
    for axes in figure.axes:
        axes.tick_params(labelsize=9)
    figure.subplots_adjust(left=0.12, bottom=0.12, right=0.98, top=0.98)
