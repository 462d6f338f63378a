"""gpunfold bins."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.checks import check_number
from gpunfold.config.load import load_config
from gpunfold.config.sections.analysis import Analysis
from gpunfold.config.sections.binning import Axis, Binnings, configured_bins
from gpunfold.config.sections.inputs import Inputs
from gpunfold.errors import InputError, located
from gpunfold.formats.files.open_files import keeping_files_open
from gpunfold.model.assembly.channels import joined
from gpunfold.model.assembly.recipe import assemble
from gpunfold.model.channel import SINGLE
from gpunfold.model.measurement import Measurement
from gpunfold.reading.files import Files
from gpunfold.reading.inputs import ChannelReading
from gpunfold.reading.toy import bin_events, generate_events
from gpunfold.validation.proposal import Expectation, Proposal, proposed

# For each number of axes: the most candidate bins along each, where events allow any.
_STEPS = {1: 150, 2: 24, 3: 9}


def bins(config: Path, precision: float, purity: float, events: float | None) -> int:
    check_number("--precision", precision)
    check_number("--events", 1 if events is None else events)
    if not (precision < 1 and 0 <= purity < 1):
        raise InputError("--precision and --purity are fractions below 1, such as 0.05 and 0.6.")
    for name, study in load_config(config, blind=True).studies.items():
        with located(f"{config}, analyses.{name}"), keeping_files_open():
            free = _reco_is_free(study.analysis)
            expectation = Expectation(_simulation(study.analysis, free), events, free)
            found = proposed(expectation, precision, purity)
        print(f"# analyses.{name}: for {expectation.matched.sum():.6g} reconstructed signal events")
        if events is None and study.analysis.toy is None:
            print("# That is the simulation's size. If the data will differ, give --events.")
        print(*_lines(found, precision, purity), sep="\n")
    return 0


def _lines(found: Proposal, precision: float, purity: float) -> list[str]:
    labels = [found.bins.label(row) for row in range(len(found.bins))]
    width = max(map(len, labels))
    lines = [f"# {'Bin':{width}}  {'Events':>9}  {'Error':>6}  Purity"]
    for row, label in enumerate(labels):
        share = "" if found.purity is None else f"{found.purity[row]:6.0%}"
        lines.append(
            f"# {label:{width}}  {found.events[row]:9.4g}  {found.errors[row]:6.1%}  {share}"
        )
    if found.purity is None:
        lines.append("# Purity is not used: the reco bins do not have the truth's axes.")
    if found.shortfall(precision, purity).max() > 1:
        lines.append("# Not even a single bin gives what is wanted.")
    if found.reco is None:
        lines.append("# The errors hold for the analysis's reco bins.")
    return [*lines, "binning:", *_as_yaml("truth", found.edges), *_as_yaml("reco", found.reco)]


def _as_yaml(side: str, edges: list[Array] | None) -> list[str]:
    axes = [f"{{edges: [{', '.join(f'{e:.12g}' for e in own)}]}}" for own in edges or ()]
    if len(axes) > 1:
        return [f"  {side}:", *(f"    - {axis}" for axis in axes)]
    return [f"  {side}: {axis}" for axis in axes]


def _round_edges(low: float, high: float, steps: int) -> list[float]:
    """At most about so many steps between numbers that one would choose."""
    if 0 < 5 * low < high:
        inner = [float(f"{edge:.2g}") for edge in np.geomspace(low, high, steps)]
    else:
        decade = 10.0 ** math.floor(math.log10((high - low) / steps))
        step = next(n * decade for n in (1, 2, 5, 10) if n * decade * steps >= high - low)
        inner = [
            float(f"{n * step:.12g}") for n in range(math.ceil(low / step), math.ceil(high / step))
        ]
    margin = 1e-6 * (high - low)
    return [low, *sorted({edge for edge in inner if low + margin < edge < high - margin}), high]


def _finely(axes: list[Axis] | None) -> list[Axis] | None:
    """Over the same ranges. The bins of a discrete variable stay."""
    if (given := configured_bins(axes)) is None:
        return None
    steps = _STEPS[given.n_axes]
    return [
        Axis(
            edges=own.tolist()
            if (np.diff(own) == 1).all() and own[0] % 1 == 0.5
            else _round_edges(own[0], own[-1], steps)
        )
        for own in given.edges
    ]


def _reco_is_free(analysis: Analysis) -> bool:
    """Whether one channel measures the truth's own variables, and all its inputs are events."""
    truth, reco = configured_bins(analysis.binning.truth), configured_bins(analysis.binning.reco)
    if truth is None or reco is None or truth.n_axes != reco.n_axes:
        return False
    for own, theirs in zip(truth.edges, reco.edges, strict=True):
        if min(own[-1], theirs[-1]) - max(own[0], theirs[0]) < 0.8 * np.ptp(own):
            return False
    if analysis.toy is not None:
        return True
    inputs = analysis.setup.get(SINGLE)
    if inputs is None or not _is_unbinned(inputs) or inputs.mc_reco:
        return False
    return inputs.data.is_events and all(own.is_events for own in inputs.backgrounds.values())


def _is_unbinned(inputs: Inputs) -> bool:
    return bool(inputs.mc_events) and not (inputs.mc_truth or inputs.reference or inputs.efficiency)


def _simulation(analysis: Analysis, free_reco: bool) -> Measurement:
    """On the finest bins that it allows."""
    binning = analysis.binning
    reco = _finely(binning.reco) if free_reco else binning.reco
    fine = Binnings.model_construct(truth=_finely(binning.truth), reco=reco)
    if analysis.toy is not None:
        toy = bin_events(analysis.toy, generate_events(analysis.toy), fine, analysis.flow)
        return toy.measurement.with_channel(fine_counts=None)
    signals = {name: inputs for name, inputs in analysis.setup.items() if inputs.has_signal}
    free = all(map(_is_unbinned, signals.values()))
    found, files, lent = {}, Files(), None
    for name, inputs in sorted(signals.items(), key=lambda pair: pair[1].mc_truth is None):
        own = inputs.bins(binning)
        if free:
            own = fine if free_reco else fine.model_copy(update={"reco": own.reco})
        with located(name):
            recipe = ChannelReading(inputs, own, analysis.flow, files, lent, blind=True).recipe
            assert recipe is not None
            found[name] = assemble(replace(recipe, fine=None) if free else recipe)
        lent = lent or found[name].reported
    return joined(found)
