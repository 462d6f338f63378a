"""The differences between a varied measurement and the nominal one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.histograms.lookup import same_boxes, sum_into
from gpunfold.histograms.objects import check_axis
from gpunfold.model.backgrounds import FIXED_FAKES, OFFSET
from gpunfold.model.measurement import Measurement, Side
from gpunfold.model.observation import Observation

OTHER_BINS = "It must have the same bins as the nominal inputs."
_UNCHANGED = finding(
    "unchanged_variation", "It has the nominal response, backgrounds, reference and data."
)
# No standard deviation changes an efficiency by this factor.
_SEVERALFOLD = 2.0
# The same for an increase of the background.
_FAR_MORE = 4


def alike(first: Array | None, second: Array | None) -> bool:
    """Whether two arrays are equal but for rounding, or both absent."""
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-9, atol=0))


def compared(
    varied: Measurement,
    nominal: Measurement,
    observations: tuple[Observation, Observation] | None = None,
) -> Side:
    """Return a varied measurement as a side of the nominal one, with remarks on what is odd.

    `observations` are the varied and the nominal data, where the variation can change them.
    """
    _check_same_bins(varied, nominal)
    remarks = [note for note in varied.notes if note not in nominal.notes]
    if lacking := _lacking(varied, nominal):
        remarks.append(
            finding(
                "incomplete_variation",
                f"It lacks the nominal {lacking}, and that counts as part of the variation.",
            )
        )
    remarks += _yield_remarks(varied, nominal)
    side = Side(replace(varied, systematics={}, notes=()))
    if observations is not None:
        new, old = observations
        remarks += [note for note in new.notes if note not in old.notes]
        if not alike(new.values, old.values):
            side = replace(side, data_shift=(new.values - old.values)[0])
            remarks += _severalfold("the data", new.values.sum(), old.values.sum())
        if not alike(new.covariance, old.covariance):
            side = replace(side, covariance=new.covariance, changes_covariance=True)
    if not (
        changes_expectation(side, nominal)
        or side.changes_covariance
        or other_reference(side, nominal)
    ):
        remarks.append(_UNCHANGED)
    return replace(side, remarks=tuple(remarks))


def _check_same_bins(varied: Measurement, nominal: Measurement) -> None:
    if varied.rows != nominal.rows or not varied.reported.matches(nominal.reported):
        raise InputError(OTHER_BINS)
    for name, channel in nominal.channels.items():
        if channel.edges is not None and not channel.edges.is_index:
            check_axis(varied.channels[name].edges, channel.edges, "Its reco axis", [])


def _yield_remarks(varied: Measurement, nominal: Measurement) -> list[Finding]:
    """Question a variation that changes the signal's or the background's yield severalfold."""
    truth = np.ones(len(nominal.truth)) if nominal.reference is None else nominal.reference
    new, old = ((aligned_folding(each, nominal) @ truth).sum() for each in (varied, nominal))
    advice = "If its simulation has another size, give its own `mc_truth`, or a `scale`."
    remarks = _severalfold("the signal's efficiency", new, old, advice)
    # A background may well be doubled, or dropped.
    new, old = varied.background.sum(), nominal.background.sum()
    return remarks + (_severalfold("the background", new, old) if new > _FAR_MORE * old else [])


def _severalfold(
    what: str, new: float, old: float, advice: str = "Check its `scale`."
) -> list[Finding]:
    if old / _SEVERALFOLD < new < old * _SEVERALFOLD or old <= 0:
        return []
    text = f"It changes {what} by a factor of {new / old:.2g}. {advice}"
    return [finding("variation_size", text)]


def with_equal_sides_noted(sides: Mapping[str, Side]) -> dict[str, Side]:
    """Return the sides, with a remark on "down" if it is the same as "up"."""
    if len(sides) < 2:
        return dict(sides)
    up, down = sides["up"], sides["down"]
    first, second = up.measurement, down.measurement
    pairs = (
        (first.folding, second.folding),
        (first.background, second.background),
        (first.reference, second.reference),
        (up.data_shift, down.data_shift),
        (up.covariance, down.covariance),
    )
    if not all(alike(*pair) for pair in pairs) or _UNCHANGED in down.remarks:
        return dict(sides)
    remark = finding(
        "unchanged_variation",
        "It is the same as up, so the source has no shift. Check its file and object.",
    )
    return {**sides, "down": replace(down, remarks=(*down.remarks, remark))}


def _lacking(varied: Measurement, nominal: Measurement) -> str:
    """Name the ingredients that only the nominal measurement has."""

    def ingredients(measurement: Measurement) -> dict[str, bool]:
        return {
            "fakes": measurement.fixed_fakes or bool(measurement.fake_rate.any()),
            "backgrounds": bool(measurement.backgrounds.keys() - {FIXED_FAKES}),
            "reference": measurement.reference is not None,
        }

    in_varied, in_nominal = ingredients(varied), ingredients(nominal)
    return " and ".join(name for name in in_nominal if in_nominal[name] and not in_varied[name])


def changes_expectation(side: Side, nominal: Measurement) -> bool:
    """Whether a side moves the expected events, or the data against them."""
    varied = side.measurement
    return not (
        side.data_shift is None
        and alike(aligned_folding(varied, nominal), aligned_folding(nominal, nominal))
        and alike(varied.background, nominal.background)
    )


def other_reference(side: Side, nominal: Measurement) -> Side | None:
    """Return the nominal measurement with the side's reference, or None if that is the same.

    No nuisance parameter can express a change of the prior, so this part is always refitted.
    """
    varied = side.measurement
    inside = ~nominal.truth.outside
    if varied.reference is None:
        return None
    shape, variances = np.zeros((2, len(inside)))
    shape[inside] = varied.reference[~varied.truth.outside]
    if nominal.reference is not None and alike(shape[inside], nominal.reference[inside]):
        return None
    if nominal.reference_variances is not None:
        variances = nominal.reference_variances.copy()
    if varied.reference_variances is None:
        variances[inside] = 0
    else:
        variances[inside] = varied.reference_variances[~varied.truth.outside]
    reference = nominal.with_flow_content(shape)
    return Side(replace(nominal, reference=reference, reference_variances=variances))


def changes_of(
    side: Side, nominal: Measurement, onto: Measurement | None = None
) -> dict[str | None, Array]:
    """Return a side's change of each background, and for None that of the folding matrix.

    The matrix has the truth bins of `onto`. Data that move up are, to the likelihood, an offset
    that moves down.
    """
    onto = onto or nominal
    varied = side.measurement
    changes: dict[str | None, Array] = {
        None: aligned_folding(varied, onto) - aligned_folding(nominal, onto)
    }
    for sign, measurement in ((1, varied), (-1, nominal)):
        for name, background in measurement.backgrounds.items():
            changes[name] = changes.get(name, 0) + sign * background.values
    if side.data_shift is not None:
        changes[OFFSET] = -side.data_shift
    return changes


def aligned_folding(varied: Measurement, onto: Measurement) -> Array:
    """Return a variation's folding matrix on the truth bins of another measurement.

    Its flow bins may differ in size, or be absent there. What they feed in is kept, relative to
    the nearest bin in range.
    """
    if len(varied.truth) == len(onto.truth) and not onto.truth.outside.any():
        return varied.folding
    cells = same_boxes(varied.truth, onto.truth)
    columns = varied.folding.copy()
    if varied.reference is not None and onto.reference is not None:
        reference = varied.reference
        nearest = varied.truth.nearest(~varied.truth.outside & (reference > 0))
        for flow in np.flatnonzero(varied.truth.outside & (reference > 0)):
            anchor = cells[nearest[flow]]
            columns[:, flow] *= reference[flow] / reference[nearest[flow]]
            if cells[flow] >= 0 and onto.reference[cells[flow]] > 0:
                columns[:, flow] *= onto.reference[anchor] / onto.reference[cells[flow]]
            else:
                cells[flow] = anchor
    return sum_into(columns[:, cells >= 0], cells[cells >= 0], len(onto.truth), axis=1)
