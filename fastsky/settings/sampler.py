"""How long and how to sample."""

from dataclasses import dataclass

from fastsky.core.errors import InputError

KERNELS = ("auto", "avx512", "avx2", "portable", "numpy")


@dataclass(frozen=True)
class SamplerSettings:
    seed: int = 0
    threads: int | None = None  # None: OMP_NUM_THREADS, within the CPU affinity
    effective_samples: int | None = None  # None: 10^6, or 2 x 10^5 with harmonics or precession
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
        if self.samples > 10_000_000:
            raise InputError(f"samples = {self.samples} is above the limit of 10,000,000 rows.")
        if self.kernel not in KERNELS:
            raise InputError(f"kernel = {self.kernel!r} is unknown. Choose from {', '.join(KERNELS)}.")
