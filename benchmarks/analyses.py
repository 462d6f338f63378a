"""Whole analyses at scale: many channels and nuisances, and many universes.

Usage: python benchmarks/analyses.py [channels] [universes]. The comparison with pyhf needs jax.
"""

from common import in_own_process, print_machine, print_table, seconds  # isort: skip

import contextlib
import importlib.util
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

import gpunfold

CHANNELS, BINS, NUISANCES = 20, 20, 200
EDGES = np.linspace(0, 1, BINS + 1)
X = (EDGES[1:] + EDGES[:-1]) / 2
TRUTH = 4e4 * np.exp(-2 * X)


def smearing(reco: np.ndarray, shift: Any, sigma: float) -> np.ndarray:
    return np.diff(ndtr((reco[:, None] - X - shift) / sigma), axis=0)


class Model:
    """Half of the nuisances move every response and background. The others scale some of them."""

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        self.names, half = [f"c{c:02d}" for c in range(CHANNELS)], NUISANCES // 2
        self.sigmas = rng.uniform(0.015, 0.04, CHANNELS)
        self.shifts, self.tilts = rng.normal(0, [[[3e-4]], [[0.01]]], (2, half, CHANNELS))
        self.sizes = rng.uniform(0.002, 0.02, (half, CHANNELS)) * (
            rng.random((half, CHANNELS)) < 0.3
        )
        self.sizes[:, 0] += 0.002
        self.data = {
            n: rng.poisson(self.response(c) @ TRUTH + self.background())
            for c, n in enumerate(self.names)
        }

    def response(self, channel: int, shift: float = 0) -> np.ndarray:
        return 0.04 * smearing(EDGES, shift, self.sigmas[channel])

    def background(self, tilt: float = 0) -> np.ndarray:
        return 100 * (1 + tilt * (2 * X - 1))

    def problem(self) -> gpunfold.Problem:
        def channel(c: int, k: int = 0, side: int = 0, **options: Any) -> gpunfold.Problem:
            background = self.background(side * self.tilts[k, c])
            return gpunfold.Problem(
                self.response(c, side * self.shifts[k, c]), EDGES, TRUTH, background, **options
            )

        channels, options = {}, {"interpolation": "histfactory", "marginalise": True}
        for c, name in enumerate(self.names):
            sources = {
                f"norm{k}": gpunfold.Systematic(
                    normalisation=size, applies_to="signal" if k % 2 else "background", **options
                )
                for k, size in enumerate(self.sizes[:, c])
                if size
            }
            channels[name] = channel(c, systematics=sources)
        shapes = {
            f"shape{k}": gpunfold.Systematic(
                up={name: channel(c, k, 1) for c, name in enumerate(self.names)},
                down={name: channel(c, k, -1) for c, name in enumerate(self.names)},
                **options,
            )
            for k in range(len(self.shifts))
        }
        return gpunfold.problem_from_channels(channels, systematics=shapes)

    def specification(self) -> dict[str, Any]:
        def sample(
            name: str, c: int, signal: int, contents: Callable[[int, int], np.ndarray]
        ) -> dict[str, Any]:
            modifiers = [{"name": name, "type": "normfactor", "data": None}] * signal
            for k, size in enumerate(self.sizes[:, c]):
                sides = {"hi_data": list(contents(k, 1)), "lo_data": list(contents(k, -1))}
                modifiers.append({"name": f"shape{k}", "type": "histosys", "data": sides})
                if size and k % 2 == signal:
                    factors = {"hi": 1 + size, "lo": 1 / (1 + size)}
                    modifiers.append({"name": f"norm{k}", "type": "normsys", "data": factors})
            return {"name": name, "data": list(contents(0, 0)), "modifiers": modifiers}

        channels = []
        for c, name in enumerate(self.names):
            cells = {
                (k, s): self.response(c, s * self.shifts[k, c]) * TRUTH
                for k in range(len(self.shifts))
                for s in (1, 0, -1)
            }
            samples = [
                sample(f"mu{j:02d}", c, 1, lambda k, s, j=j, cells=cells: cells[k, s][:, j])
                for j in range(BINS)
            ]
            samples.append(
                sample("background", c, 0, lambda k, s, c=c: self.background(s * self.tilts[k, c]))
            )
            channels.append({"name": name, "samples": samples})
        return {"channels": channels}


def in_pyhf(model: Model) -> Iterator[tuple[str, float, np.ndarray, np.ndarray]]:
    """Its time for the fit and its errors, after any compilation, and what it finds."""
    import pyhf

    if importlib.util.find_spec("jax") is None:
        print("pyhf is timed on its fastest back end, which needs: pip install jax")
        return
    import jax

    pyhf.set_backend("jax", "scipy")
    pdf = pyhf.Model(model.specification(), poi_name=None, validate=False)
    data = pyhf.tensorlib.astensor(
        [*np.concatenate(list(model.data.values())), *pdf.config.auxdata]
    )
    hessian = jax.jit(jax.hessian(lambda point: -pdf.logpdf(point, data)[0]))
    places = [pdf.config.par_slice(f"mu{j:02d}").start for j in range(BINS)]
    for _ in range(2):
        start = time.process_time()
        found = np.array(pyhf.infer.mle.fit(data, pdf))
        found = np.column_stack([found, np.diag(np.linalg.inv(hessian(found))) ** 0.5])
        taken = time.process_time() - start
    yield "pyhf with jax: SLSQP, jax's Hessian", taken, *(TRUTH * found[places].T)


def channel_rows() -> Iterator[Sequence[object]]:
    model, profile = Model(), gpunfold.MaximumLikelihood(profile=True)
    problem, ours = model.problem(), {}
    for name, method in (("maximum_likelihood", profile), ("log_gp", gpunfold.LogGP())):
        ours[name] = seconds(
            lambda method=method: gpunfold.unfold(problem, model.data, method=method).impacts
        )
        yield (
            f"`{name}`, with all impacts",
            ours[name],
            ours[name] / ours["maximum_likelihood"],
            "",
            "",
        )
    result = gpunfold.unfold(problem, model.data, method=profile)
    for name, taken, values, errors in in_pyhf(model):
        differences = np.abs([(values - result.values) / errors, result.errors / errors - 1]).max(
            axis=1
        )
        yield name, taken, taken / ours["maximum_likelihood"], *differences


def write_universes(count: int) -> None:
    rng, reco = np.random.default_rng(1), np.linspace(0, 1, 41)
    np.save("nominal.npy", nominal := 0.8 * smearing(reco, 0, 0.04))
    np.save("truth.npy", TRUTH)
    np.save("data.npy", rng.poisson(nominal @ (TRUTH * np.exp(0.3 * X))))
    for number, terms in enumerate(rng.normal(0, 0.002, (count, 3))):
        np.save(f"flux_{number}.npy", 0.8 * smearing(reco, np.polyval(terms, X), 0.04))


def in_library(count: int) -> float:
    start, truth = time.process_time(), np.load("truth.npy")
    universes = [gpunfold.Problem(np.load(f"flux_{n}.npy"), EDGES, truth) for n in range(count)]
    flux = {"flux": gpunfold.Systematic(universes=universes)}
    gpunfold.unfold(
        gpunfold.Problem(np.load("nominal.npy"), EDGES, truth, systematics=flux),
        np.load("data.npy"),
    )
    return time.process_time() - start


def run_pipeline(count: int) -> None:
    """Prints the CPU seconds of all its processes, and the megabytes of the largest."""
    response = {"source": "nominal.npy", "truth_axis": "columns"}
    flux = {
        "each": {"range": count},
        "universe": {"response": response | {"source": "flux_{each}.npy"}},
    }
    analysis = {
        "inputs": {"data": "data.npy", "mc_truth": "truth.npy", "response": response},
        "binning": {"truth": {"bins": BINS, "range": [0, 1]}},
        "systematics": {"flux": flux} if count else {},
    }
    (config := Path("config.yaml").resolve()).write_text(json.dumps({"analyses": {"a": analysis}}))
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "gpunfold", "run", config, "--cores", "1"]
        subprocess.run(command, cwd=scratch, check=True, capture_output=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)


def universe_rows() -> Iterator[Sequence[object]]:
    script = str(Path(__file__).resolve())
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_universes(4000)
        bare, megabytes = in_own_process(script, "pipeline", 0)
        yield 0, bare, "", "", megabytes
        for count in (250, 1000, 4000):
            (taken, megabytes), library = (
                in_own_process(script, "pipeline", count),
                in_library(count),
            )
            yield count, taken, library, taken / (2 * library + bare), megabytes


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["channels", "universes"]
    if wanted[0] == "pipeline":
        sys.exit(run_pipeline(int(wanted[1])))
    os.sched_setaffinity(
        0, list(os.sched_getaffinity(0))[-1:]
    )  # jax has no other switch for threads
    print_machine()
    if "channels" in wanted:
        header = ["Fit", "Seconds", "Ratio", "Values differ, in errors", "Errors differ"]
        print_table(f"{CHANNELS} channels, {NUISANCES} nuisances", header, channel_rows())
    if "universes" in wanted:
        header = ["Universes", "Pipeline", "Library", "Pipeline / (2 library + without)", "MB"]
        print_table("Refitted universes, in CPU seconds", header, universe_rows())
