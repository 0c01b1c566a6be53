"""`fastsky plot`: a picture of any sky map."""

from collections.abc import Sequence
from functools import partial

import click

from fastsky.cli.options import FILE
from fastsky.core.runtime import offline
from fastsky.files.atomic import check_outputs, write_file
from fastsky.observing.canvas import picture_format


@click.command("plot")
@click.argument("path", metavar="MAP", type=FILE)
@click.option(
    "-o",
    "--output",
    type=FILE,
    required=True,
    metavar="FILE.png",
    help="The picture: .png, .pdf, .svg or .jpg.",
)
@click.option("--summary", type=FILE, metavar="FILE.json", help="The run's summary, for its SNR series.")
@click.option("--coordinate", multiple=True, metavar="[NAME=]RA,DEC", help="Mark and name this position.")
@click.option("--galaxies", type=FILE, metavar="TABLE", help="Mark and name its ten likeliest galaxies.")
@click.option("--weight", metavar="COLUMN", help="Weigh them by this column, such as stellar mass.")
@click.option("--title", help="The heading.  [default: the event's name, or the file's]")
def command(
    path: str,
    output: str,
    summary: str | None,
    coordinate: Sequence[str],
    galaxies: str | None,
    weight: str | None,
    title: str | None,
) -> None:
    """Draw MAP, a sky map or an alert: its warnings, the sky, a zoom and the distance.

    \b
    Example:
      fastsky plot event.multiorder.fits --summary event.json --coordinate host=197.45,-23.38 -o event.png
    """
    format = picture_format(output)
    if weight is not None and not galaxies:
        raise click.UsageError("--weight needs --galaxies.")
    check_outputs({"-o": output}, [path, summary or "", galaxies or ""])
    with offline():
        import numpy as np

        from fastsky.core.event import NANOSECONDS
        from fastsky.io.products.summary import read_series
        from fastsky.observing.galaxies import parse_coordinates, read_galaxies
        from fastsky.observing.maps import read_map

        marked = [(parse_coordinates(coordinate), np.arange(len(coordinate)))]
        source = read_map(path)
        gps = source.gps_time
        snr, times, series = read_series(summary, gps) if summary else ({}, None, {})

        from fastsky.observing.marks import Mark
        from fastsky.observing.overview import PRINTED_GALAXIES, Overview
        from fastsky.observing.picture import Annotations, draw, picture_bytes

        if galaxies:
            table = read_galaxies(galaxies, weight)
            marked.append((table, Overview(source).ranked(table).order[:PRINTED_GALAXIES]))
        notes = Annotations(
            name=title or source.title,
            gps_ns=round(gps * NANOSECONDS) if gps else None,
            detectors=source.detectors,
            snr=snr,
            snr_times=times,
            snr_series=series,
            warning_codes=source.warning_codes,
            marks=[
                mark
                for each, rows in marked
                for mark in map(Mark, each.names(rows), each.ra[rows], each.dec[rows])
            ],
        )
        write_file(output, picture_bytes(partial(draw, source.skymap, notes), format))
