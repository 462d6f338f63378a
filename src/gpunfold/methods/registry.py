"""The methods by the names that users write."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from gpunfold.methods.base import Method
from gpunfold.methods.fully_bayesian.method import FullyBayesian
from gpunfold.methods.iterative import Iterative
from gpunfold.methods.linear_gp.method import LinearGP
from gpunfold.methods.log_gp import LogGP
from gpunfold.methods.maximum_entropy import MaximumEntropy
from gpunfold.methods.maximum_likelihood.method import MaximumLikelihood
from gpunfold.methods.svd import SVD
from gpunfold.methods.tikhonov import Tikhonov
from gpunfold.methods.wiener_svd import WienerSVD

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        LogGP,
        LinearGP,
        FullyBayesian,
        MaximumLikelihood,
        Tikhonov,
        Iterative,
        SVD,
        WienerSVD,
        MaximumEntropy,
    )
}


def method_from_settings(settings: Mapping[str, Any]) -> Method:
    """Build the method that `settings["name"]` names, with the other entries as arguments."""
    arguments = dict(settings)
    return METHODS[arguments.pop("name")](**arguments)


def full_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with every default written out, and with lists in place of tuples."""
    method: Any = method_from_settings(settings)
    values = {field.name: getattr(method, field.name) for field in fields(method)}
    return {"name": method.name} | {
        key: list(value) if isinstance(value, tuple) else value for key, value in values.items()
    }


def method_label(settings: Mapping[str, Any]) -> str:
    """Return the method's name, with the settings that differ from the defaults."""
    method: Any = METHODS[settings["name"]]
    changed = [
        f"{field.name}={settings[field.name]}"
        for field in fields(method)
        if settings.get(field.name, field.default) != field.default
    ]
    return f"{method.name}({', '.join(changed)})" if changed else str(method.name)
