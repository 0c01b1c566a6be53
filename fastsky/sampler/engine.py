"""Chooses a kernel and its threads, and counts the steps taken."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.notices import warn
from fastsky.core.runtime import allowed_threads
from fastsky.sampler import compiled
from fastsky.sampler.job import CHAINS, FIELDS, Kernel, KernelJob, Steps, Sums
from fastsky.settings.sampler import SamplerSettings


@dataclass
class Engine:
    name: str
    kernel: Kernel
    seed: int
    steps_taken: int = 0  # by each chain, so that no random number is used twice

    @classmethod
    def of(cls, settings: SamplerSettings) -> Self:
        kernels, name = compiled.available(), settings.kernel
        if name == "auto":
            name = next(iter(kernels), "numpy")
            if not kernels:
                warn(
                    "slow-kernel",
                    "The compiled kernel is missing, so sampling takes the slow NumPy path. "
                    "Reinstall fastsky with a C compiler.",
                )
        if name == "numpy":
            from fastsky.sampler.twin import kernel

            return cls(name, kernel, settings.seed)
        if name not in kernels:
            raise InputError(f"The {name} kernel cannot run here. Use {' or '.join([*kernels, 'numpy'])}.")
        return cls(name, partial(kernels[name], threads=settings.threads or allowed_threads()), settings.seed)

    @property
    def calls(self) -> int:
        return self.steps_taken * CHAINS

    def advance(self, job: KernelJob, sums: Sums, count: int, stride: int) -> Reals:
        """Take `count` steps in every chain, and return each stride-th state: (FIELDS, kept, chain)."""
        kept = np.empty((FIELDS, count // stride, CHAINS), np.float32)
        self.kernel(job, Steps(self.seed, self.steps_taken, count, stride), sums, kept)
        self.steps_taken += count
        return kept
