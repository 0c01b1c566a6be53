"""How long and how to sample."""

from fastsky.core.errors import InputError
from fastsky.core.records import frozen

KERNELS = ("auto", "avx512", "avx2", "portable", "numpy")
# The kernel counts each of its 256 chains' steps in 32 bits, which 400 proposals for each sample must fit.
_LIMITS = {"effective_samples": 10**9, "max_calls": 4 * 10**11, "samples": 10**7}


@frozen
class SamplerSettings:
    seed: int = 0
    threads: int | None = None  # None: OMP_NUM_THREADS, within the CPU affinity
    effective_samples: int | None = None  # None: 5 x 10^5, or 3 x 10^5 with harmonics or precession
    max_calls: int | None = None  # give up after this many proposals; None: 400 per effective sample
    samples: int = 10_000  # rows of the samples table
    kernel: str = "auto"

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**64:
            raise InputError(f"seed = {self.seed} must lie between 0 and 2^64 - 1.")
        for name in ("threads", "effective_samples", "max_calls", "samples"):
            value = getattr(self, name)
            if value is not None and value < 1:
                raise InputError(f"{name} = {value} must be at least 1.")
        for name, limit in _LIMITS.items():
            if (getattr(self, name) or 0) > limit:
                raise InputError(f"{name} = {getattr(self, name)} is above the limit of {limit:,}. Lower it.")
        if self.kernel not in KERNELS:
            raise InputError(f"kernel = {self.kernel!r} is unknown. Choose from {', '.join(KERNELS)}.")
