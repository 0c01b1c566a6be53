"""`fastsky compare`: two maps, or a map and a position."""

import os
from functools import partial

import click

from fastsky.cli.options import FILE
from fastsky.core.runtime import offline
from fastsky.files.atomic import check_outputs, write_file
from fastsky.observing.canvas import picture_format


@click.command("compare")
@click.argument("path", metavar="MAP", type=FILE)
@click.argument("other", type=FILE)
@click.option("--plot", type=FILE, metavar="FILE.png", help="Draw the other's contours over the map.")
@click.option("--product", type=FILE, metavar="FILE.multiorder.fits", help="Write the normalised product.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of sentences.")
def command(path: str, other: str, plot: str | None, product: str | None, as_json: bool) -> None:
    """Say how far MAP and OTHER agree. Each is a multi-order map, a flat map or an alert.

    OTHER may also be a position, RA,DEC,RADIUS[,PERCENT]. The radius is in degrees, or ends in arcmin or
    arcsec. Its circle holds PERCENT of the probability, by default 90.

    \b
    Examples:
      fastsky compare update.multiorder.fits preliminary.json --plot change.png
      fastsky compare event.multiorder.fits glg_healpix_all.fit --product joint.multiorder.fits
      fastsky compare event.multiorder.fits 195.2,-25.1,4.5,68
    """
    format = picture_format(plot or "")
    check_outputs({"--plot": plot, "--product": product}, [path, other])
    with offline():
        from fastsky.io.products.summary import json_text
        from fastsky.observing.comparison import Comparison, comparison_figure, comparison_lines, error_circle
        from fastsky.observing.maps import read_map, write_map

        # GraceDB's files have commas too, as in bayestar.fits.gz,0.
        typed = "," in other and "fits" not in other.lower() and not os.path.lexists(other)
        second = error_circle(other) if typed else read_map(other)
        comparison = Comparison(read_map(path), second)
        if product:
            write_map(comparison.product(), product)
        if plot:
            from fastsky.observing.picture import picture_bytes

            write_file(plot, picture_bytes(partial(comparison_figure, comparison), format))
    figures = comparison.figures
    click.echo(json_text(figures).rstrip() if as_json else "\n".join(comparison_lines(figures)))
