"""`fastsky summary`: figures, galaxy ranks and exports of any sky map."""

import math
import sys
from collections.abc import Sequence

import click

from fastsky.cli.options import FILE, split_commas
from fastsky.core.errors import InputError
from fastsky.core.runtime import offline
from fastsky.files.atomic import check_outputs


@click.command("summary")
@click.argument("path", metavar="MAP", type=FILE)
@click.option("--level", multiple=True, metavar="PERCENT", help="Credible levels.  [default: 50,90]")
@click.option("--coordinate", multiple=True, metavar="[NAME=]RA,DEC[,MPC]", help="Look up this position.")
@click.option("--galaxies", type=FILE, metavar="TABLE", help="Rank a table with columns ra, dec, distance.")
@click.option("--ranked", type=FILE, metavar="FILE.csv", help="Write that table with each one's probability.")
@click.option("--weight", metavar="COLUMN", help="Weigh the galaxies by this column, such as stellar mass.")
@click.option("--within", metavar="PERCENT", help="Keep only the galaxies inside this credible volume.")
@click.option("--moc", type=FILE, metavar="FILE.fits", help="Write the largest level's region as a MOC.")
@click.option("--flat", type=FILE, metavar="FILE.fits.gz", help="Write a fixed-resolution HEALPix map.")
@click.option("--nside", type=int, metavar="N", help="Its resolution.  [default: to suit the map]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
def command(
    path: str,
    level: Sequence[str],
    coordinate: Sequence[str],
    galaxies: str | None,
    ranked: str | None,
    weight: str | None,
    within: str | None,
    moc: str | None,
    flat: str | None,
    nside: int | None,
    as_json: bool,
) -> None:
    """Print the areas, volumes and modes of MAP: a multi-order map, a flat map or an alert.

    \b
    Examples:
      fastsky summary event.multiorder.fits --level 50,90,99 --coordinate 197.45,-23.38,40
      fastsky summary event.multiorder.fits --galaxies near.csv --weight mass --within 90 --ranked best.csv
      fastsky summary event.multiorder.fits --moc region90.fits --flat event.fits.gz
    """
    percents = sorted({_percent(text) for text in split_commas(level)}) or [50.0, 90.0]
    for flag, value in (("--ranked", ranked), ("--weight", weight), ("--within", within)):
        if value is not None and not galaxies:
            raise click.UsageError(f"{flag} needs --galaxies.")
    cut = None if within is None else _percent(within, "--within") / 100
    if nside is not None and not flat:
        raise click.UsageError("--nside needs --flat.")
    check_outputs({"--ranked": ranked, "--moc": moc, "--flat": flat}, [path, galaxies or ""])
    with offline():
        from fastsky.observing.galaxies import parse_coordinates, read_galaxies

        places = {"coordinates": parse_coordinates(coordinate)} if coordinate else {}
        if galaxies:
            places["galaxies"] = read_galaxies(galaxies, weight)

        from fastsky.observing.maps import flat_order, read_map, write_map, write_moc
        from fastsky.observing.overview import Overview, overview_json, overview_lines

        source = read_map(path)
        if flat:
            write_map(source, flat, flat_order(nside, source.skymap))
        overview = Overview(source)
        figures = overview.figures(percents)
        rankings = {key: overview.ranked(each) for key, each in places.items()}
        if cut:
            rankings["galaxies"].cut(cut)
        if moc:
            write_moc(overview.regions, moc, percents[-1] / 100, source.warning_codes)
        if ranked:
            rankings["galaxies"].write(ranked)
    if as_json:
        sys.stdout.writelines(overview_json(figures, rankings))
        sys.stdout.flush()
    else:
        click.echo("\n".join(overview_lines(source.title, figures, rankings)))


def _percent(text: str, flag: str = "--level") -> float:
    try:
        percent = float(text.removesuffix("%"))
    except ValueError:
        percent = math.nan
    if not 1 <= percent < 100:
        raise InputError(f"{flag} {text} must be a percentage from 1 to below 100, such as 90.")
    return percent
