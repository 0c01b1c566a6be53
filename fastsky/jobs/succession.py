"""Whether a new map may take a finished one's place. It is judged by the data behind each, not by its looks.

A result's "basis" holds a `Basis` for each detector in the map.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

_SLACK = 0.01
Result = Mapping[str, Any]


class Basis(NamedTuple):
    """What one detector gave to a map."""

    signal: float  # unbroken seconds of the template that its data hold
    whole: bool  # that is all that was asked for
    support: float  # of the padding and the noise for a spectrum: 1 for all, and 2 if a PSD was given too


def _bases(result: Result, unknown: Basis) -> dict[str, Basis]:
    """The first release recorded only the detectors."""
    if "basis" in result:
        return {name: Basis(*values) for name, values in result["basis"].items()}
    return dict.fromkeys(result.get("detectors", "").split(), unknown)


def objection(old: Result, new: Result, *, waived: Collection[str], asked: bool, gone: bool) -> str:
    """A clause that says why the old map should stay, or nothing.

    `waived` are the detectors that the user has disabled. `asked` says that the user has changed something,
    and `gone` that some of the old map's files no longer exist.
    """
    before = _bases(old, Basis(float("inf") if gone else 0.0, True, 1.0))
    after = _bases(new, Basis(0.0, True, 1.0))
    before = {name: basis for name, basis in before.items() if name not in waived}
    if missing := sorted(before.keys() - after.keys()):
        return f"a new one would lack {' and '.join(missing)}"
    pairs = {name: (basis, after[name]) for name, basis in before.items()}
    for name, (was, now) in pairs.items():
        if not now.whole and now.signal < was.signal - _SLACK:
            return f"a new one would hold less of the signal in {name}"
    gains = after.keys() - before.keys() or any(
        not was.whole and now.signal > was.signal + _SLACK for was, now in pairs.values()
    )
    thinner = any(now.support < was.support - _SLACK for was, now in pairs.values())
    return "some of its data have gone" if gone and not gains and (thinner or not asked) else ""
