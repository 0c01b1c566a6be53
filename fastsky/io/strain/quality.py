"""State vectors and quality masks: which strain is unfit to use, and which holds a hardware injection."""

import re
from collections.abc import Sequence

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.io.strain.pieces import Axis, Flags, Stretch

GWOSC_QUALITY_BITS = ("DATA", "CBC_CAT1")  # the first bits, since 2015
GWOSC_INJECTION_BITS = ("NO_CBC_HW_INJ",)
_STATE_VECTOR = r"(GDS|DCS)-CALIB_STATE_VECTOR|DQ_ANALYSIS_STATE_VECTOR|DET-DQ_STATE_VECTOR"
_OBSERVING, _NO_CBC_INJECTION, _VIRGO_CAT1 = 0b11, 1 << 6, 1 << 10
_KAGRA_LOCKED, _KAGRA_SCIENCE, _KAGRA_NO_INJECTION = 1 << 1, 1 << 3, 1 << 8  # bit 0 is parity


def flag_channels(names: Sequence[str], strain: str) -> list[str]:
    """The channels of flags that go with a strain channel."""
    own = [name for name in names if name[:3] == strain[:3]]
    if "OSC" in strain:
        return [
            name for name in own if name in (strain.replace("STRAIN", kind) for kind in ("DQMASK", "INJMASK"))
        ]
    vectors = [name for name in own if re.match(_STATE_VECTOR, name[3:])]
    # A frame may hold several calibrations, each with its own vector.
    twin = strain.replace("_CLEAN", "").replace("STRAIN", "STATE_VECTOR")
    return [twin] if twin in vectors else sorted(vectors, key=len)[:1]


def channel_flags(name: str, values: Integers | Reals, axis: Axis) -> Flags:
    """Vetoes and injections, from one of `flag_channels`."""
    if name.endswith("DQMASK"):
        return mask_flags(GWOSC_QUALITY_BITS, values, axis)
    if name.endswith("INJMASK"):
        return mask_flags(GWOSC_INJECTION_BITS, values, axis)
    bits = _bits(values)
    if "DET-DQ" in name:
        return _kagra_flags(name, bits, axis)
    observing = bits & _OBSERVING == _OBSERVING
    vetoes = axis.stretches(~observing, f"{name} says that the detector was not observing")
    # A writer that knows only the first two bits leaves the others clear, which is no veto.
    detailed = observing & (bits > 0b11111)
    if "DQ_ANALYSIS" in name:
        vetoes += axis.stretches(detailed & (bits & _VIRGO_CAT1 == 0), f"{name} says that it fails CAT1")
    return Flags(tuple(vetoes), tuple(axis.stretches(detailed & (bits & _NO_CBC_INJECTION == 0), name)), True)


def _kagra_flags(name: str, bits: Integers, axis: Axis) -> Flags:
    locked, science = bits & _KAGRA_LOCKED > 0, bits & _KAGRA_SCIENCE > 0
    vetoes = axis.stretches(~locked, f"{name} says that the detector was not locked")
    vetoes += axis.stretches(locked & ~science, f"{name} says that the detector was not observing")
    injected = locked & science & (bits > 0b11111) & (bits & _KAGRA_NO_INJECTION == 0)
    return Flags(tuple(vetoes), tuple(axis.stretches(injected, name)), True)


def mask_flags(names: Sequence[str], values: Integers | Reals, axis: Axis) -> Flags:
    """Vetoes and injections, from a GWOSC mask whose bits have these names."""
    bits = _bits(values)
    vetoes: list[Stretch] = []
    injections: list[Stretch] = []
    present = np.ones(len(bits), bool)
    for place, name in enumerate(names[:32]):
        is_set = bits >> place & 1 == 1
        if name == "DATA":
            present = is_set
            vetoes += axis.stretches(~is_set, "its quality mask says that there are no data")
        elif re.fullmatch("CBC(LOW|HIGH)?_CAT1", name):
            vetoes += axis.stretches(present & ~is_set, f"its quality mask says that it fails {name}")
        elif name in ("NO_CBC_HW_INJ", "HW_CBC"):  # before 2015 a set bit meant an injection
            injections += axis.stretches(is_set == (name == "HW_CBC"), "its injection mask")
    return Flags(tuple(vetoes), tuple(injections))


def _bits(values: Integers | Reals) -> Integers:
    """Virgo stores its state vector as floats. A NaN there sets no bit."""
    return np.where((values >= 0) & (values < 2**32), values, 0).astype(np.int64)
