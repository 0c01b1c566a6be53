"""Noise spectra: PSD and ASD text, multi-column text, LIGO-LW and HDF5."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum
from fastsky.files.columns import Columns, by_frequency, parse_columns
from fastsky.files.paths import (
    PathLike,
    detector_in_word,
    detector_name,
    detectors_in,
    expand,
    known_detectors,
    refuse_unfit_site,
    split_detector,
)
from fastsky.files.text import (
    HDF5_MAGIC,
    TEXT_LIMIT,
    XML_LIMIT,
    Content,
    Source,
    decode,
    first_bytes,
    is_xml,
    read_bytes,
    too_large,
)

if TYPE_CHECKING:
    from fastsky.io.ligolw import Document

# Ground-based detectors have PSDs near 1e-46 and ASDs near 1e-23. These bounds leave wide room.
_PSD_RANGE = (1e-60, 1e-30)
_ASD_RANGE = (1e-30, 1e-15)
Argument = PathLike | tuple[str | None, Content]  # [IFO:]PATH, or bytes and their detector if it is given


def read_spectra(
    psd: Sequence[Argument] = (),
    asd: Sequence[Argument] = (),
    detectors: Collection[str] = (),
    gps_ns: int | None = None,
) -> dict[str, Spectrum]:
    """PSDs by detector, from [IFO:]PATH arguments. One with a prefix beats one without.

    `detectors` are those in use. If there is just one, a file that names no detector is taken as its own.
    `gps_ns` picks among spectra for several stretches of time.
    """
    labelled: dict[str, Spectrum] = {}
    unlabelled: dict[str, Spectrum] = {}
    for option, arguments in (("--psd", psd), ("--asd", asd)):
        for argument in arguments:
            prefix, given = argument if isinstance(argument, tuple) else split_detector(argument)
            chosen = labelled if prefix else unlabelled
            for path in [given] if isinstance(given, Content) else expand(given):
                found = _read_file(path, option, gps_ns)
                for name, spectrum in _assigned(found, path, option, prefix, detectors).items():
                    if chosen.setdefault(name, spectrum).source != spectrum.source:
                        raise InputError(
                            f"{name} has two spectra, {chosen[name].source} and {path}. Give only one."
                        )
    return unlabelled | labelled


def document_spectra(document: "Document") -> dict[str, Spectrum]:
    """The PSDs in a LIGO-LW document, by the name that it gives each. Empty ones are left out."""
    spectra = {}
    for series in document.series:
        if series.kind == "REAL8FrequencySeries" and "instrument" in series.params:
            name = series.params["instrument"].strip('"').strip().upper()[:20]
            values = series.columns(2)[1]
            if not len(_usable(values)):
                continue
            # The stored first column starts at 0 whatever f0 is.
            frequencies = series.start_frequency + series.step * np.arange(len(values))
            if not _within(values, _PSD_RANGE):
                raise InputError(
                    f"{document.name}: the {name} spectrum lies near {_level(values):.0e}, but a PSD lies "
                    "near 1e-46. Write it in strain squared per Hz."
                )
            spectra[name] = Spectrum(frequencies, values, document.name)
    return spectra


def _read_file(path: Source, option: str, gps_ns: int | None) -> dict[str, Spectrum]:
    """By the name that the file gives each spectrum. A lone curve of text has it in lower case, if at all."""
    if first_bytes(path, len(HDF5_MAGIC)) == HDF5_MAGIC:
        from fastsky.io.spectra.hdf5 import hdf5_curves

        found = {
            name: Spectrum(frequencies, _as_psd(values, path, option), str(path))
            for name, (frequencies, values) in hdf5_curves(path, gps_ns).items()
            if len(_usable(values))
        }
        if not found:
            raise InputError(
                f"{path} holds no spectrum as PESummary, gwpy or PyCBC writes one. Check the file."
            )
        return found
    data = read_bytes(path, XML_LIMIT)
    if is_xml(data):
        from fastsky.io.ligolw import parse_document

        if option == "--asd":
            raise InputError(f"{path} is a LIGO-LW file, which holds PSDs. Pass it with --psd, not --asd.")
        found = document_spectra(parse_document(data, str(path)))
        if not found:
            raise InputError(f"{path} holds no PSD. Give the event's psd.xml.gz, or IFO:PATH of a text file.")
        return found
    if len(data) > TEXT_LIMIT:
        raise too_large(path, TEXT_LIMIT)
    table = parse_columns(decode(data, path), path)
    found = _text_spectra(table, path, option)
    return {name.lower(): curve for name, curve in found.items()} if table.values.shape[1] == 2 else found


def _assigned(
    found: dict[str, Spectrum], path: Source, option: str, prefix: str | None, detectors: Collection[str]
) -> dict[str, Spectrum]:
    """By detector. A prefix decides for a lone curve of text, or for one whose own name is no detector."""
    known = {name: spectrum for name, spectrum in found.items() if name in known_detectors()}
    if len(found) == 1 and not known:
        ((stated, spectrum),) = found.items()
        label = path.name if isinstance(path, Path) else ""
        names = [prefix] if prefix else detectors_in(stated) or detectors_in(label)
        if not names:
            refuse_unfit_site(stated, str(path))
        if len(names := names or list(detectors)) != 1:
            refuse_unfit_site(label, str(path))
            way_out = f"Write {option} IFO:{path}" if label else "Give a mapping from detector to bytes"
            raise InputError(f"{path} does not say which detector it is for. {way_out}.")
        return {names[0]: spectrum}
    if prefix and prefix not in found:
        raise InputError(
            f"{path} holds spectra for {', '.join(found)} but not for {prefix}. Give another file."
        )
    if not known:
        detector_name(next(iter(found)), str(path))
    return {prefix: found[prefix]} if prefix else known


def _text_spectra(table: Columns, path: Source, option: str) -> dict[str, Spectrum]:
    """By detector, or by "" where two columns name none. Columns with no usable value are left out."""
    count = table.values.shape[1]
    cells = [cell for cell in re.split(r"[\t,;|]", "".join(table.header[-1:])) if cell.strip()]
    if len(cells) > count and _column_names(table.header[-1:], len(cells)):
        raise InputError(
            f"{path} names {len(cells)} columns but fills {count}. Remove the empty ones' names."
        )
    names = _column_names(table.header, count)
    if names is None and count != 2:
        raise InputError(
            f"{path} has {count} column{'s' * (count > 1)}. A spectrum has two, frequency and "
            f"{option[2:].upper()}, or a header that names a detector for each further column."
        )
    names = names or ["freq", ""]
    order = sorted(range(count), key=lambda column: names[column] != "freq")
    frequencies, *columns = by_frequency(table.values[:, order], path).T.copy()
    spectra = {
        names[column]: Spectrum(frequencies, _as_psd(values, path, option), str(path))
        for column, values in zip(order[1:], columns, strict=True)
        if len(_usable(values))
    }
    if not spectra:
        raise InputError(f"{path} holds no positive value, so it is no noise spectrum. Check the file.")
    return spectra


def _column_names(header: list[str], count: int) -> list[str] | None:
    """Each column's detector, or "freq", if a header line gives just that."""
    if (
        count == 2
        and header
        and re.fullmatch(r"\W*\w*[pa]sd\w*\W+freq\w*(\W+hz)?\W*", header[-1][:200].lower())
    ):
        return ["", "freq"]
    for line in reversed(header):
        words = re.findall(r"[A-Za-z0-9]+", line)
        found = ("freq" if word.lower().startswith("freq") else detector_in_word(word) for word in words)
        names = list(dict.fromkeys(name for name in found if name))
        # A title such as "H1 noise against frequency" says nothing about the order of two columns.
        if "freq" not in names or count == 2:
            names = ["freq", *(name for name in names if name != "freq")]
        if len(names) == count > 1:
            return names
    return None


def _as_psd(values: Reals, path: Source, option: str) -> Reals:
    """Nothing in a text file says whether it is a PSD or an ASD, but the size of its values does."""
    kind = "PSD" if _within(values, _PSD_RANGE) else "ASD" if _within(values, _ASD_RANGE) else None
    if kind is None:
        raise InputError(
            f"{path} has values near {_level(values):.0e}. A strain PSD lies near 1e-46 and an ASD near "
            "1e-23: remove any scale factor."
        )
    if option != f"--{kind.lower()}":
        raise InputError(
            f"{path} has values near {_level(values):.0e}, so it is {'an' if kind == 'ASD' else 'a'} {kind}. "
            f"Pass it with --{kind.lower()}, not {option}."
        )
    with np.errstate(over="ignore"):
        return values * np.abs(values) if kind == "ASD" else values  # a negative bin stays unusable


def _usable(values: Reals) -> Reals:
    return values[np.isfinite(values) & (values > 0)]


def _level(values: Reals) -> float:
    """A typical value in the sensitive band: the lower quartile ignores both walls and roll-offs."""
    usable = _usable(values)
    return float(np.partition(usable, len(usable) // 4)[len(usable) // 4])


def _within(values: Reals, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= _level(values) < bounds[1]
