"""The public way to make a measurement with several channels."""

from collections.abc import Mapping
from typing import Any

from gpunfold.api.axis_order import backgrounds_in_order, with_one_truth_order
from gpunfold.api.problem import Problem, named_backgrounds, problem_of
from gpunfold.api.systematic import Systematic
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.objects import as_histogram
from gpunfold.model.assembly import recipe
from gpunfold.model.assembly.background import Background
from gpunfold.model.channel import SINGLE
from gpunfold.model.systematics.varying import ChannelInput


def control_region(
    background: Any,
    *,
    reco_edges: Any = None,
    systematics: Mapping[str, Systematic] | None = None,
) -> Problem:
    """Return a channel without signal, for `problem_from_channels`.

    Parameters
    ----------
    background, reco_edges, systematics
        As for `Problem`. A variation of it is another control region.

    Returns
    -------
    Problem
        The channel. It cannot be unfolded alone.

    Raises
    ------
    InputError
        If it has no background, or its backgrounds have different bins.

    Examples
    --------
    >>> control_region({"top": Background([80, 40], uncertainty="free")}).background
    array([80., 40.])
    """
    backgrounds = named_backgrounds(background)
    if not backgrounds:
        raise InputError("A control region needs a background.")
    name, first = next(iter(backgrounds.items()))
    values = first.values if isinstance(first, Background) else first
    whole = as_histogram(values, f"background {name!r}")
    shape, backgrounds = whole.in_range(), backgrounds_in_order(backgrounds, whole.names)
    with located("reco_edges"):
        bins = shape.bins if reco_edges is None else Binning.from_edges(reco_edges)
    count = len(shape.values if bins is None else bins)
    channel = ChannelInput(
        recipe.control_region(bins, count, backgrounds), axis_names=(whole.names, ())
    )
    return problem_of({SINGLE: channel}, {SINGLE: systematics or {}})


def problem_from_channels(
    channels: Mapping[str, Problem], *, systematics: Mapping[str, Systematic] | None = None
) -> Problem:
    """Join several data sets that measure one truth into one problem.

    The data of that problem are a mapping by channel. Backgrounds and systematics of the same name
    have one parameter in all channels.

    Parameters
    ----------
    channels
        A mapping from names to problems with the same truth bins, and to control regions. Each
        keeps its systematics.
    systematics
        Further systematics, which apply to all channels.

    Returns
    -------
    Problem
        The problem. Its reco bins are those of the channels in a row, as its `channels` says.

    Raises
    ------
    InputError
        If no channel has a signal, or their truth bins differ, or one name means two things.

    Examples
    --------
    >>> from gpunfold import MaximumLikelihood, unfold
    >>> def top(events):
    ...     return {"top": Background(events, uncertainty="free")}
    >>> ee = Problem([[0.5]], [0, 1], background=top([10]))
    >>> problem = problem_from_channels({"ee": ee, "emu": control_region(top([100]))})
    >>> result = unfold(problem, {"ee": [70], "emu": [200]}, method=MaximumLikelihood())
    >>> result.values.round(), round(result.rates["top"].value, 3)
    (array([100.]), 2.0)
    """
    if not isinstance(channels, Mapping) or not channels:
        raise InputError("channels must map names to problems.")
    for name, problem in channels.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{name!r} cannot name a channel. Use a line of text.")
        if not isinstance(problem, Problem) or SINGLE not in problem.channel_inputs:
            raise InputError(f"Channel {name} must be a gpunfold.Problem with one channel.")
    given = {name: problem.given_systematics[SINGLE] for name, problem in channels.items()}
    inputs = with_one_truth_order(
        {name: own.channel_inputs[SINGLE] for name, own in channels.items()}
    )
    joint = problem_of(inputs, given | {SINGLE: systematics or {}})
    labelled = (problem.labels for problem in channels.values() if any(problem.labels.axes))
    joint.labels = next(labelled, joint.labels)
    return joint
