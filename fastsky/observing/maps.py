"""Any HEALPix sky map, ours or another tool's, read and exported through ligo.skymap and mocpy."""

import gzip
import io
import warnings
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import proper_name
from fastsky.files.atomic import write_fits
from fastsky.files.paths import PathLike
from fastsky.files.text import GZIP_MAGIC, MEBIBYTE, first_bytes, one_line, read_bytes
from fastsky.observing.canvas import file_title, no_downloads
from fastsky.observing.regions import Regions
from fastsky.skymap import healpix
from fastsky.skymap.skymap import SkyMap

_DISTANCE_COLUMNS = {"DISTMU": np.inf, "DISTSIGMA": 1.0, "DISTNORM": 0.0}  # with the values for "unknown"
_FITS_MAGIC = b"SIMPLE"
_ALERT_LIMIT = 256 * MEBIBYTE
_MAX_FLAT_ORDER = 11  # 1.6 GB
_DEFAULT_FLAT_ORDER = 9
_EMPTY_ORDER, _EMPTY_DENSITY = 6, 1e-7  # per steradian: a millionth of the probability at most


@dataclass(frozen=True)
class MapFile:
    skymap: SkyMap  # without distance layers, distmean and diststd are NaN
    meta: Mapping[str, Any]  # the header, under ligo.skymap's names
    path: PathLike = ""

    @property
    def name(self) -> str | None:
        return None if self.meta.get("objid") is None else str(self.meta["objid"])

    @property
    def title(self) -> str:
        """The event's name, or else the file's."""
        return proper_name(self.name) or file_title(self.path)

    @property
    def gps_time(self) -> float | None:
        time = self.meta.get("gps_time")
        return float(time) if time and 0 < time < 2**31 else None

    @property
    def warning_codes(self) -> list[str]:
        """The first release wrote no codes, but did say whether it had converged."""
        codes = str(self.meta.get("WARNINGS") or "").replace(",", " ").split()
        return list(dict.fromkeys(codes + ["not-converged"] * (not self.meta.get("CONVERGD", True))))

    @property
    def detectors(self) -> list[str]:
        return sorted(self.meta.get("instruments") or ())


def read_map(path: PathLike) -> MapFile:
    """A multi-order or flat map, with or without distance layers, in a FITS file or in an alert."""
    content, name = (None, None) if _is_fits(path) else _unwrapped(path)
    from ligo.skymap.distance import parameters_to_marginal_moments

    try:
        with no_downloads(), warnings.catch_warnings(action="ignore"):
            table = _read_table(content or str(Path(path).absolute()))  # absolute, so never taken for a URL
            uniq, density, rows = _sorted_cells(table["UNIQ"].value, table["PROBDENSITY"].value)
    except MemoryError:
        raise
    except Exception as error:  # astropy has many ways to refuse a file
        raise InputError(f"{path} is not a whole HEALPix sky map: {one_line(error)}.") from None
    areas = healpix.cell_area(healpix.split_uniq(uniq)[0])
    if not (len(uniq) and uniq[0] >= 4 and np.isclose(areas.sum(), 4 * np.pi)):
        raise InputError(f"The cells of {path} do not cover the sky once. Give a whole map.")
    total = density @ areas
    if not (density.min() >= 0 and abs(total - 1) < 0.01):
        raise InputError(f"{path} is not a probability map: its cells must be 0 or more and sum to 1.")
    density /= total
    layers = [
        np.array(table[name].value[rows], float) if name in table.colnames else np.full(len(uniq), unknown)
        for name, unknown in _DISTANCE_COLUMNS.items()
    ]
    mu, sigma, norm = layers
    known = np.isfinite(layers).all(axis=0) & (sigma > 0) & (norm > 0)
    for layer, unknown in zip(layers, _DISTANCE_COLUMNS.values(), strict=True):
        layer[~known] = unknown
    mean, std = table.meta.get("distmean"), table.meta.get("diststd")
    if not (density * areas)[known].sum() > 0.01:
        mean = std = np.nan
    elif not (isinstance(mean, float) and isinstance(std, float)):
        mean, std = parameters_to_marginal_moments(density * areas, mu, sigma)
    if name:
        table.meta["objid"] = name
    return MapFile(SkyMap(uniq, density, mu, sigma, norm, float(mean), float(std)), table.meta, path)


def _is_fits(path: PathLike) -> bool:
    """Whether this is a FITS file on a disk, which astropy reads in place however large it is."""
    if (start := first_bytes(path, len(_FITS_MAGIC))).startswith(GZIP_MAGIC):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            start = file.read(len(_FITS_MAGIC))
    return start == _FITS_MAGIC


def _unwrapped(path: PathLike) -> tuple[bytes, str | None]:
    """The map in an alert or a pipe, and the alert's name for the event."""
    from fastsky.io.products.alert import map_in_alert

    data = read_bytes(path, _ALERT_LIMIT)
    return (data, None) if data.startswith(_FITS_MAGIC) else map_in_alert(data, path)


def _read_table(source: str | bytes) -> Any:
    from astropy.io import fits
    from ligo.skymap.io import read_sky_map

    def file() -> Any:
        return io.BytesIO(source) if isinstance(source, bytes) else source

    try:
        table = read_sky_map(file(), moc=True)
    except KeyError:
        # healpy calls a map's column T or TEMPERATURE unless it is told otherwise.
        with fits.open(file()) as hdus:
            if len(names := hdus[1].columns.names) != 1:
                raise ValueError("it has several columns, and none is PROB or PROBDENSITY") from None
            hdus[1].columns.change_name(names[0], "PROB")
            table = read_sky_map(hdus, moc=True)
    if table.meta.get("objid") == "FULLSKY":  # healpy's word for the coverage, not an event's name
        del table.meta["objid"]
    return table


def _sorted_cells(uniq: Integers, density: Reals) -> tuple[Integers, Reals, Integers]:
    """UNIQ, density and the table's row of each cell. The empty sky of a fine flat map is merged."""
    count, blocks = len(uniq), 12 * 4**_EMPTY_ORDER
    rows = np.arange(count) if (uniq[1:] > uniq[:-1]).all() else np.argsort(uniq)
    if count < 16 * blocks or count % blocks or list(uniq[rows[[0, -1]]]) != [count // 3, 4 * count // 3 - 1]:
        return uniq[rows].astype(np.int64), density[rows].astype(float), rows
    rows = rows.reshape(blocks, -1)
    means = density[rows].mean(axis=1, dtype=float)
    empty = (means >= 0) & (means < _EMPTY_DENSITY)
    kept = rows[~empty].ravel()
    merged = 4 * 4**_EMPTY_ORDER + np.flatnonzero(empty)
    return (
        np.append(merged, uniq[kept]),
        np.append(means[empty], density[kept]),
        np.append(rows[empty, 0], kept),
    )


def flat_order(nside: int | None, skymap: SkyMap) -> int:
    """By default the map's finest order, but no finer than the size and the 50% region call for."""
    if nside is None:
        orders = healpix.split_uniq(skymap.uniq)[0]
        resolving = np.ceil(np.log2(100 * 41253 / 12 / skymap.area(0.5)) / 2)  # 100 pixels in that region
        return int(min(orders.max(), _MAX_FLAT_ORDER, max(_DEFAULT_FLAT_ORDER, resolving)))
    if nside not in [2**order for order in range(_MAX_FLAT_ORDER + 1)]:
        raise InputError(f"--nside {nside} must be a power of 2, at most {2**_MAX_FLAT_ORDER}.")
    return nside.bit_length() - 1


def write_map(source: MapFile, path: PathLike, order: int | None = None) -> None:
    """Multi-order, or flat and NESTED at this order. Gzipped if the name ends in .gz."""
    from astropy.table import Table
    from ligo.skymap.bayestar import rasterize
    from ligo.skymap.io import write_sky_map

    skymap = source.skymap
    names = ["UNIQ", "PROBDENSITY", *(_DISTANCE_COLUMNS if np.isfinite(skymap.distmean) else ())]
    meta = {key: value for key, value in source.meta.items() if key not in ("nest", "MOCORDER")}
    # An alert's name may be any text.
    if source.name and not (source.name.isascii() and source.name.isprintable()):
        meta["objid"] = source.name.encode("unicode_escape").decode()
    table = Table({name: getattr(skymap, name.lower()) for name in names}, meta=meta)
    with no_downloads(), warnings.catch_warnings(action="ignore"):
        buffer = io.BytesIO()
        write_sky_map(buffer, table if order is None else rasterize(table, order), nest=True)
    write_fits(path, buffer.getvalue())


def write_moc(regions: Regions, path: PathLike, level: float, warning_codes: Sequence[str]) -> None:
    """The credible region that holds this share of the probability, as a FITS MOC."""
    from mocpy import MOC

    order, index = healpix.split_uniq(regions.skymap.uniq[regions.cells(level)])
    moc = MOC.from_healpix_cells(index.astype(np.uint64), order.astype(np.uint8), int(order.max()))
    buffer = io.BytesIO()
    # The NUNIQ packaging of MOC 1.1, which readers of both versions of the standard take.
    hdus = moc.serialize("fits", v1_compatible=True)
    if warning_codes:
        hdus[0].header["WARNINGS"] = ",".join(warning_codes)
    hdus.writeto(buffer)
    write_fits(path, buffer.getvalue())
