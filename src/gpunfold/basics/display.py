"""How the public classes reach the code that prints and plots them.

This is the one import that runs upwards through the layers.
"""

from importlib import import_module
from typing import Any


def presentation() -> Any:
    """Return the module that prints and plots.

    It is loaded by name, so that the numerical code neither needs it nor reruns when it changes.
    """
    return import_module("gpunfold.presentation.notebook")
