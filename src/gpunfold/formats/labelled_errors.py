"""Variances from errors that have labels and two sides."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.lookup_names import find_entry, matching
from gpunfold.errors import InputError

_TOTAL = re.compile(r"tot(al)?[\s_.]*(unc\w*|err\w*)?\.?", re.IGNORECASE)
_SIDE = re.compile(r"(.+) ([+-])")


def variances_from(
    errors: Mapping[str, Array],
    wanted: int | str | Sequence[str] | None,
    values: Array,
    notes: list[str],
) -> Array | None:
    """`errors` are [bin, down and up] by label. An asymmetric one has the mean of its sides."""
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
        notes.append(f"It has one-sided errors ({labels}), which count as if on both sides.")
    return floats((np.where(one_sided, sides.sum(axis=2), sides.mean(axis=2)) ** 2).sum(axis=0))


def _by_default(errors: Mapping[str, Array], notes: list[str]) -> Mapping[str, Array]:
    if len(errors) < 2:
        return errors
    labels = ", ".join(list(errors)[:6]) + ", …" * (len(errors) > 6)
    if (total := next(filter(_TOTAL.fullmatch, errors), None)) is not None:
        notes.append(f"Of its errors ({labels}), only {total} is used. Choose with `errors`.")
        return {total: errors[total]}
    notes.append(
        f"Its errors ({labels}) add in quadrature, with no correlation between bins. Choose with "
        "`errors`."
    )
    return errors


def _chosen(errors: Mapping[str, Array], wanted: int | str) -> tuple[str, Array]:
    """`stat +` is one side of `stat`, as a CSV download calls it."""
    labels, side = list(errors), _SIDE.fullmatch(str(wanted))
    if side is None or matching(labels, str(wanted)):
        label = labels[find_entry(labels, wanted, "error")]
        return label, errors[label]
    label = labels[find_entry(labels, side[1], "error")]
    return label, errors[label][:, [int(side[2] == "+")] * 2]
