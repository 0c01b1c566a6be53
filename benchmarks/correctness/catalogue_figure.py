"""Each real event of the reference cases beside its GWTC-1 map, which comes from full parameter estimation.

The strain and the catalogue maps are the LIGO and Virgo collaborations', through GWOSC.
"""

from pathlib import Path
from typing import Any

import click
import healpy
import ligo.skymap.plot  # noqa: F401 (registers the projections)
import numpy as np
from astropy.coordinates import SkyCoord
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import find_greedy_credible_levels
from matplotlib.figure import Figure

from benchmarks.harness import DATA, case_files, heading, require_data, row
from benchmarks.skyplots import DPI, draw_contour, flatten, label
from fastsky import load_settings, localize, read_event
from fastsky.core.arrays import Reals

ORDER = 9
PIXEL = healpy.nside2pixarea(2**ORDER, degrees=True)
COLOURS = {"default": "tab:blue", "thorough": "tab:green"}


def add_panel(figure: Figure, place: tuple[int, int, int], catalogue: Reals) -> Any:
    """Close in on the catalogue's 90% region, unless it is spread over the sky."""
    inside = np.flatnonzero(find_greedy_credible_levels(catalogue) <= 0.9)
    points = np.array(healpy.pix2vec(2**ORDER, inside, nest=True))
    middle = points.mean(axis=1) / np.linalg.norm(points.mean(axis=1))
    radius = 1.5 * np.degrees(np.arccos((middle @ points).min()))
    if radius > 60:
        return figure.add_subplot(*place, projection="astro degrees mollweide")
    centre = SkyCoord(*np.ravel(healpy.vec2ang(middle, lonlat=True)), unit="deg")
    return figure.add_subplot(*place, projection="astro degrees zoom", center=centre, radius=f"{radius} deg")


@click.command(help=__doc__)
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out", show_default=True)
def main(output: Path) -> None:
    require_data()
    output.mkdir(parents=True, exist_ok=True)
    paths = sorted(DATA.glob("cases/*/catalogue.fits.gz"))
    lines = (len(paths) + 1) // 2
    figure = Figure(figsize=(10, 4 * lines), layout="constrained")
    columns = "50% area", "90% area", "Catalogue inside the 90%", "Overlap", "Distance, Mpc"
    heading("Real events; areas in deg²", "Event", "Map", *columns)
    for number, path in enumerate(paths, start=1):
        probability, header = read_sky_map(str(path), nest=True)
        catalogue = healpy.ud_grade(probability, 2**ORDER, order_in="NESTED", power=-2)
        levels = find_greedy_credible_levels(catalogue)
        areas = (f"{PIXEL * np.count_nonzero(levels <= level):.1f}" for level in (0.5, 0.9))
        row(path.parent.name, "GWTC-1", *areas, "", "", f"{header['distmean']:.0f} ± {header['diststd']:.0f}")
        axes = add_panel(figure, (lines, 2, number), catalogue)
        axes.imshow_hpx((catalogue, "ICRS"), nested=True, cmap="cylon", vmin=0)
        draw_contour(axes, catalogue, colors="black", linewidths=0.8)
        label(axes, path.parent.name)
        for config, colour in COLOURS.items():
            settings = load_settings(config)
            skymap = localize(read_event(*case_files(path.parent.name), settings=settings), settings).skymap
            ours = flatten(skymap, ORDER)
            held = catalogue[find_greedy_credible_levels(ours) <= 0.9].sum()
            row(
                "", config, f"{skymap.area(0.5):.1f}", f"{skymap.area(0.9):.1f}", f"{held:.0%}",
                f"{np.minimum(ours, catalogue).sum():.0%}", f"{skymap.distmean:.0f} ± {skymap.diststd:.0f}",
            )  # fmt: skip
            draw_contour(axes, ours, colors=colour, linewidths=1)
    legend = ", ".join(f"{config} in {colour.removeprefix('tab:')}" for config, colour in COLOURS.items())
    figure.suptitle(f"90% regions: GWTC-1 in black over its shading, {legend}")
    figure.savefig(output / "catalogue.png", dpi=DPI)


if __name__ == "__main__":
    main()
