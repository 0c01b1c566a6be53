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


def run(event: fastsky.Event, outdir: str, live_points: int = 500) -> bilby.result.Result:
    fast = fastsky.FastLikelihood.from_event(event)
    priors = {
        "ra": Uniform(0, 2 * np.pi, boundary="periodic"),
        "dec": Cosine(),
        "psi": Uniform(0, np.pi, boundary="periodic"),
        "inclination": Sine(),
        "phase": Uniform(0, 2 * np.pi, boundary="periodic"),
        "distance": PowerLaw(2, 10, 5000),
        "time": Uniform(*fast.time_window),
    }
    return bilby.run_sampler(
        Extrinsic(fast), priors, sampler="dynesty", sample="rwalk", nlive=live_points, outdir=outdir, seed=1
    )


if __name__ == "__main__":
    template = fastsky.Template(mass1=40, mass2=8, approximant="IMRPhenomXHM")
    event, truth = simulate(template, ("H1", "L1", "V1"), snr=15)
    print(run(event, sys.argv[1]).posterior.describe())
    print(truth.source)
