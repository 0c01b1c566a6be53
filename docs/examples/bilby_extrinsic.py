"""Sample the extrinsic parameters of a simulated event with bilby, on fastsky's likelihood.

Run it as: python docs/examples/bilby_extrinsic.py OUTDIR
"""

import sys

import bilby
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform

import fastsky
from fastsky.simulation.injection import simulate


class Extrinsic(bilby.Likelihood):
    def __init__(self, fast: fastsky.FastLikelihood) -> None:
        super().__init__()
        self.fast = fast

    def log_likelihood(self, parameters: dict[str, float]) -> float:
        return float(self.fast(**parameters))


def run(event: fastsky.Event, outdir: str, walkers: int = 100, steps: int = 1000) -> bilby.result.Result:
    bilby.core.utils.random.seed(1)
    fast = fastsky.FastLikelihood.from_event(event)
    priors = bilby.core.prior.PriorDict(
        {
            "ra": Uniform(0, 2 * np.pi),
            "dec": Cosine(),
            "psi": Uniform(0, np.pi),
            "inclination": Sine(),
            "phase": Uniform(0, 2 * np.pi),
            "distance": PowerLaw(2, 10, 5000),
            "time": Uniform(*fast.time_window),
        }
    )
    # The posterior is narrow and has several modes, so the walkers start from the sky map's own samples.
    known = fastsky.localize(event).samples
    known["time"] = known["geocent_time"] - fast.gps_time
    start = np.column_stack([known[name][:walkers] for name in priors])
    options = {"nwalkers": walkers, "nsteps": steps, "nburn": steps // 2, "pos0": start}
    return bilby.run_sampler(Extrinsic(fast), priors, sampler="emcee", outdir=outdir, **options)


if __name__ == "__main__":
    template = fastsky.Template(mass1=40, mass2=8, approximant="IMRPhenomXHM")
    event, truth = simulate(template, ("H1", "L1", "V1"), snr=15)
    print(run(event, sys.argv[1]).posterior.describe())
    print(truth.source)
