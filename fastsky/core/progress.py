"""A progress bar, for a terminal only."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastsky.core.notices import log


@contextmanager
def progress(total: int, what: str) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with how far the work has come. The bar goes when the work ends."""
    if not (sys.stderr and sys.stderr.isatty() and log.isEnabledFor(logging.WARNING)):
        yield lambda _: None
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # its thread would be alive while we fork
    form = f"{{l_bar}}{{bar}}| {{n_fmt}} of {{total_fmt}} {what} [{{elapsed}}]"
    with tqdm(total=total, bar_format=form, leave=False, dynamic_ncols=True) as bar:
        yield lambda done: bar.update(min(int(done), total) - bar.n)
