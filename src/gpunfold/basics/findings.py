"""The record of something that the user should know about a result, and helpers for lists."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gpunfold.basics.finding_codes import (
    CODES,
    FAILURE,
    NOT_CONVERGED,
    SEVERITIES,
    WARNING,
    Severity,
    code_of_released,
)


@dataclass(frozen=True)
class Finding:
    """An assumption behind a result, a reason for doubt, or a reason not to publish it.

    Attributes
    ----------
    code
        A stable name for this kind of finding. The manual's page on findings has an entry for each.
    severity
        "note" states an assumption, "warning" asks for a look, and "failure" means: do not publish.
    text
        The finding in plain words.
    bins, reco_bins
        The rows, from 0, of the result's bins and of the reco bins that it singles out, if any.
    accepted
        The reason for which the config accepts this code, or else "".
    """

    code: str
    severity: Severity
    text: str
    bins: tuple[int, ...] = ()
    reco_bins: tuple[int, ...] = ()
    accepted: str = ""

    def __str__(self) -> str:
        standing = f"accepted {self.severity}" if self.accepted else self.severity
        return f"{standing}: {self.text} [{self.code}]"


def finding(
    code: str,
    text: str,
    *,
    severity: Severity | None = None,
    bins: Iterable[Any] = (),
    reco_bins: Iterable[Any] = (),
) -> Finding:
    """Return a finding with the usual severity of its `code`, unless its size calls for another."""
    usual = CODES[code].severity
    return Finding(code, severity or usual, text, tuple(map(int, bins)), tuple(map(int, reco_bins)))


def about(place: str, found: Finding) -> Finding:
    """Return the finding with the file, channel or source that it concerns before its text."""
    return replace(found, text=f"{place}: {found.text}")


def without_bins(found: Finding) -> Finding:
    """Return the finding for a spectrum on other bins, where its rows would mislead."""
    return replace(found, bins=())


def listing(found: Finding, names: str) -> Finding:
    """Return the finding with the `names` of what it concerns after its text."""
    return replace(found, text=f"{found.text}: {names}.")


def in_a_refit(found: Finding) -> Finding:
    """Return a finding of a varied fit. Such a fit need not describe the data, only converge."""
    is_excused = found.severity == FAILURE and found.code != NOT_CONVERGED
    return replace(found, severity=WARNING) if is_excused else found


def gravest_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return each finding once: failures, then warnings, then notes, and last the accepted ones."""

    def rank(found: Finding) -> tuple[bool, int]:
        return bool(found.accepted), -SEVERITIES.index(found.severity)

    return tuple(sorted(dict.fromkeys(findings), key=rank))


def by_code(findings: Iterable[Finding]) -> list[list[Finding]]:
    """Group findings by their codes. The gravest of each group comes first."""
    groups: dict[str, list[Finding]] = {}
    for found in gravest_first(findings):
        groups.setdefault(found.code, []).append(found)
    return list(groups.values())


def with_accepted(findings: Iterable[Finding], reasons: Mapping[str, str]) -> tuple[Finding, ...]:
    """Mark the findings whose codes the config accepts, for these `reasons`."""
    return gravest_first(replace(each, accepted=reasons.get(each.code, "")) for each in findings)


def unaccepted(findings: Iterable[Finding], severity: Severity) -> list[Finding]:
    return [found for found in findings if found.severity == severity and not found.accepted]


def counted(findings: Iterable[Finding]) -> dict[str, str]:
    """Return texts such as "2 warnings" for each severity that occurs, and for the accepted."""
    findings = list(findings)
    counts = {name: len(unaccepted(findings, name)) for name in reversed(SEVERITIES)}
    texts = {str(name): f"{n} {name}{'s' * (n > 1)}" for name, n in counts.items() if n}
    if accepted := sum(bool(found.accepted) for found in findings):
        texts["accepted"] = f"{accepted} accepted"
    return texts


def restored(stored: Iterable[Mapping[str, Any] | str | Finding]) -> tuple[Finding, ...]:
    """Return findings from their JSON form. Formats 1 and 2 have only their texts."""
    return tuple(map(_restored, stored))


def _restored(entry: Mapping[str, Any] | str | Finding) -> Finding:
    if isinstance(entry, Finding):
        return entry
    if isinstance(entry, str):
        return finding(code_of_released(entry), entry)
    return Finding(**{**entry, **{key: tuple(entry[key]) for key in ("bins", "reco_bins")}})
