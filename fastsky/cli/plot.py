"""`fastsky plot`: a picture of any sky map."""

from collections.abc import Sequence

import click

from fastsky.cli.options import FILE
from fastsky.core.runtime import offline
from fastsky.files.atomic import check_outputs, write_file
from fastsky.observing.canvas import picture_format


@click.command("plot")
@click.argument("path", metavar="MAP", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, metavar="FILE.png", help="Or .pdf, .svg or .jpg.")
@click.option("--summary", type=FILE, metavar="FILE.json", help="The run's summary, for its SNR series.")
@click.option("--coordinate", multiple=True, metavar="RA,DEC", help="Mark this position.")
@click.option("--title", help="The heading.  [default: the event's ID]")
def command(
    path: str, output: str, summary: str | None, coordinate: Sequence[str], title: str | None
) -> None:
    """Draw MAP, from fastsky or another tool: the sky with 50% and 90% contours, a zoom and the distance.

    \b
    Example:
      fastsky plot event.multiorder.fits --summary event.json --coordinate 197.45,-23.38 -o event.png
    """
    format = picture_format(output)
    check_outputs({"-o": output}, [path, summary or ""])
    with offline():
        from fastsky.core.event import NANOSECONDS
        from fastsky.io.products.summary import read_series
        from fastsky.observing.galaxies import parse_coordinates
        from fastsky.observing.maps import read_map

        marks = parse_coordinates(coordinate)
        source = read_map(path)
        gps = source.meta.get("gps_time")
        snr, times, series = read_series(summary, gps) if summary else ({}, None, {})

        from fastsky.observing.picture import Annotations, picture_bytes

        notes = Annotations(
            name=title or source.name,
            gps_ns=round(gps * NANOSECONDS) if gps and 0 < gps < 2**31 else None,
            detectors=source.detectors,
            snr=snr,
            snr_times=times,
            snr_series=series,
            converged=bool(source.meta.get("CONVERGD", True)),
            marks=list(zip(marks.ra, marks.dec, strict=True)),
        )
        write_file(output, picture_bytes(source.skymap, notes, format))
