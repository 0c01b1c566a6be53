"""Progress bars, for a terminal only."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from fastsky.core.notices import log


def _bar(wanted: bool, **options: Any) -> Any:
    """A context that gives a bar, or None where nobody would see one."""
    if not (wanted and sys.stderr and sys.stderr.isatty() and log.isEnabledFor(logging.WARNING)):
        return nullcontext()
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # its thread would be alive while we fork
    return tqdm(dynamic_ncols=True, **options)


@contextmanager
def progress(total: int, what: str) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with how far the work has come. The bar goes when the work ends."""
    form = f"{{l_bar}}{{bar}}| {{n_fmt}} of {{total_fmt}} {what} [{{elapsed}}]"
    with _bar(True, total=total, bar_format=form, leave=False) as bar:
        yield lambda done: None if bar is None else bar.update(min(int(done), total) - bar.n)


@contextmanager
def counter(done: int, total: int, unit: str) -> Iterator[Callable[[Iterable[str]], None]]:
    """Yield a function to call as each item ends, with any lines for standard error."""

    def advance(lines: Iterable[str]) -> None:
        for line in lines:
            (print if bar is None else bar.write)(line, file=sys.stderr)
        if bar is not None:
            bar.update()

    with _bar(done < total, total=total, initial=done, unit=unit) as bar:
        yield advance
