"""Variances from errors that have labels and two sides."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.findings import Finding, finding
from gpunfold.basics.lookup_names import find_entry, matching
from gpunfold.errors import InputError

# Labels such as "total" and "tot. unc.".
_TOTAL = re.compile(r"tot(al)?[\s_.]*(unc\w*|err\w*)?\.?", re.IGNORECASE)
# A label with one side, such as "stat +".
_SIDE = re.compile(r"(.+) ([+-])")


def variances_from(
    errors: Mapping[str, Array],
    wanted: int | str | Sequence[str] | None,
    values: Array,
    notes: list[Finding],
) -> Array | None:
    """Return the sum of the squares of the `wanted` errors, or None if there are no errors.

    `errors` are [bin, down and up] by label. An asymmetric error counts as the mean of its sides,
    and a one-sided one in full, unless the bin's value is zero.
    """
    if wanted is None:
        chosen = _by_default(errors, notes)
    elif not errors:
        raise InputError(f"It has no errors, so `errors: {wanted}` cannot apply.")
    else:
        names = [wanted] if isinstance(wanted, int | str) else wanted
        chosen = dict(_chosen(errors, name) for name in names)
    if not chosen:
        return None
    sides = np.abs(floats(list(chosen.values())))
    one_sided = ((sides == 0).sum(axis=2) == 1) & (values != 0)
    if one_sided.any():
        labels = ", ".join(np.array(list(chosen))[one_sided.any(axis=1)][:5])
        notes.append(
            finding(
                "chosen_errors",
                f"It has one-sided errors ({labels}), which count as if on both sides.",
            )
        )
    sizes = np.where(one_sided, sides.sum(axis=2), sides.mean(axis=2))
    return floats((sizes**2).sum(axis=0))


def _by_default(errors: Mapping[str, Array], notes: list[Finding]) -> Mapping[str, Array]:
    """Return the errors to use if the user names none: the total if there is one, or else all."""
    if len(errors) < 2:
        return errors
    labels = ", ".join(list(errors)[:6])
    if len(errors) > 6:
        labels += ", …"
    if (total := next(filter(_TOTAL.fullmatch, errors), None)) is not None:
        notes.append(
            finding(
                "chosen_errors",
                f"Of its errors ({labels}), only {total} is used. Choose with `errors`.",
            )
        )
        return {total: errors[total]}
    notes.append(
        finding(
            "chosen_errors",
            f"Its errors ({labels}) add in quadrature, with no correlation between bins. Choose "
            "with `errors`.",
        )
    )
    return errors


def _chosen(errors: Mapping[str, Array], wanted: int | str) -> tuple[str, Array]:
    """Return the label and the sides of the error that the user names or numbers.

    `stat +`, as a CSV download calls it, takes the upper side of `stat` for both sides.
    """
    labels, side = list(errors), _SIDE.fullmatch(str(wanted))
    if side is None or matching(labels, str(wanted)):
        label = labels[find_entry(labels, wanted, "error")]
        return label, errors[label]
    label = labels[find_entry(labels, side[1], "error")]
    column = 1 if side[2] == "+" else 0
    return label, errors[label][:, [column, column]]
