"""`gpunfold bins`: propose bin edges from the simulation, without looking at the data.

The simulation is put on fine candidate bins, which `validation/proposal.py` then merges.
"""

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
# A positive range whose ends differ by more than this factor gets candidates on a log scale.
_LOG_SCALE_RATIO = 5
# A candidate edge within this share of the range from an end is that end, up to rounding.
_END_MARGIN = 1e-6
# A reco axis is taken for the truth's variable if it covers this share of the truth's range.
_LEAST_OVERLAP = 0.8


def bins(config: Path, precision: float, purity: float, events: float | None) -> int:
    """Print a proposed `binning` section for each analysis, and return the exit code.

    Each bin should reach the relative error `precision` and the `purity`, with this many
    reconstructed signal `events`, or by default with as many as the simulation has.
    """
    check_number("--precision", precision)
    check_number("--events", 1 if events is None else events)
    if not (precision < 1 and 0 <= purity < 1):
        raise InputError("--precision and --purity are fractions below 1, such as 0.05 and 0.6.")
    for name, study in load_config(config, blind=True).studies.items():
        with located(f"{config}, analyses.{name}"), keeping_files_open():
            free_reco = _reco_is_free(study.analysis)
            simulation = _fine_simulation(study.analysis, free_reco)
            expectation = Expectation(simulation, events, free_reco)
            proposal = proposed(expectation, precision, purity)
        print(f"# analyses.{name}: for {expectation.matched.sum():.6g} reconstructed signal events")
        if events is None and study.analysis.toy is None:
            print("# That is the simulation's size. If the data will differ, give --events.")
        print(*_lines(proposal, precision, purity), sep="\n")
    return 0


def _lines(proposal: Proposal, precision: float, purity: float) -> list[str]:
    """Return a proposal as YAML, below comments with a table of its bins and any caveats."""
    labels = [proposal.bins.label(row) for row in range(len(proposal.bins))]
    width = max(map(len, labels))
    lines = [f"# {'Bin':{width}}  {'Events':>9}  {'Error':>6}  Purity"]
    for row, label in enumerate(labels):
        events, error = proposal.events[row], proposal.errors[row]
        share = "" if proposal.purity is None else f"{proposal.purity[row]:6.0%}"
        lines.append(f"# {label:{width}}  {events:9.4g}  {error:6.1%}  {share}")
    if proposal.purity is None:
        lines.append("# Purity is not used: the reco bins do not have the truth's axes.")
    if proposal.shortfall(precision, purity).max() > 1:
        lines.append("# Not even a single bin gives what is wanted.")
    if proposal.reco is None:
        lines.append("# The errors hold for the analysis's reco bins.")
    lines.append("binning:")
    return [*lines, *_as_yaml("truth", proposal.edges), *_as_yaml("reco", proposal.reco)]


def _as_yaml(side: str, edges: list[Array] | None) -> list[str]:
    """Return the lines of the key "truth" or "reco", or no lines if it has no `edges`."""
    axes = []
    for axis_edges in edges or ():
        numbers = ", ".join(f"{edge:.12g}" for edge in axis_edges)
        axes.append(f"{{edges: [{numbers}]}}")
    if len(axes) > 1:
        return [f"  {side}:", *(f"    - {axis}" for axis in axes)]
    return [f"  {side}: {axis}" for axis in axes]


def _round_edges(low: float, high: float, steps: int) -> list[float]:
    """Return round numbers that cut the range into at most about `steps` bins, with its ends."""
    if 0 < _LOG_SCALE_RATIO * low < high:
        inner = [float(f"{edge:.2g}") for edge in np.geomspace(low, high, steps)]
    else:
        decade = 10.0 ** math.floor(math.log10((high - low) / steps))
        step = next(n * decade for n in (1, 2, 5, 10) if n * decade * steps >= high - low)
        multiples = range(math.ceil(low / step), math.ceil(high / step))
        inner = [float(f"{n * step:.12g}") for n in multiples]
    margin = _END_MARGIN * (high - low)
    return [low, *sorted({edge for edge in inner if low + margin < edge < high - margin}), high]


def _fine_axes(axes: list[Axis] | None) -> list[Axis] | None:
    """Return axes with candidate edges over the same ranges. A discrete variable keeps its bins."""
    if (given := configured_bins(axes)) is None:
        return None
    steps = _STEPS[given.n_axes]
    fine = []
    for edges in given.edges:
        one_bin_per_integer = (np.diff(edges) == 1).all() and edges[0] % 1 == 0.5
        if one_bin_per_integer:
            fine.append(Axis(edges=edges.tolist()))
        else:
            fine.append(Axis(edges=_round_edges(edges[0], edges[-1], steps)))
    return fine


def _reco_is_free(analysis: Analysis) -> bool:
    """Return whether reco edges can be proposed too.

    They can if a single channel measures the truth's own variables, and all its inputs are events.
    """
    truth, reco = configured_bins(analysis.binning.truth), configured_bins(analysis.binning.reco)
    if truth is None or reco is None or truth.n_axes != reco.n_axes:
        return False
    for truth_edges, reco_edges in zip(truth.edges, reco.edges, strict=True):
        overlap = min(truth_edges[-1], reco_edges[-1]) - max(truth_edges[0], reco_edges[0])
        if overlap < _LEAST_OVERLAP * np.ptp(truth_edges):
            return False
    if analysis.toy is not None:
        return True
    inputs = analysis.setup.get(SINGLE)
    if inputs is None or not _is_unbinned(inputs) or inputs.mc_reco:
        return False
    return all(source.is_events for source in (inputs.data, *inputs.backgrounds.values()))


def _is_unbinned(inputs: Inputs) -> bool:
    """Return whether the simulation is an event list, and no histogram fixes its truth bins."""
    return bool(inputs.mc_events) and not (inputs.mc_truth or inputs.reference or inputs.efficiency)


def _fine_simulation(analysis: Analysis, free_reco: bool) -> Measurement:
    """Return the measurement on the finest bins that its simulation allows, reading no data."""
    binning = analysis.binning
    reco = _fine_axes(binning.reco) if free_reco else binning.reco
    fine = Binnings.model_construct(truth=_fine_axes(binning.truth), reco=reco)
    if analysis.toy is not None:
        toy = bin_events(analysis.toy, generate_events(analysis.toy), fine, analysis.flow)
        return toy.measurement.with_channel(fine_counts=None)
    signals = {name: inputs for name, inputs in analysis.setup.items() if inputs.has_signal}
    free_truth = all(map(_is_unbinned, signals.values()))
    files = Files()
    channels = {}
    # The first channel lends its truth bins to any whose matrix has no edges. So the channels
    # with an `mc_truth` come first.
    lent_truth = None
    for name, inputs in sorted(signals.items(), key=lambda pair: pair[1].mc_truth is None):
        channel_bins = inputs.bins(binning)
        if free_truth and free_reco:
            channel_bins = fine
        elif free_truth:
            channel_bins = fine.model_copy(update={"reco": channel_bins.reco})
        with located(name):
            recipe = ChannelReading(
                inputs, channel_bins, analysis.flow, files, lent_truth, blind=True
            ).recipe
            assert recipe is not None
            channels[name] = assemble(replace(recipe, fine=None) if free_truth else recipe)
        lent_truth = lent_truth or channels[name].reported
    return joined(channels)
