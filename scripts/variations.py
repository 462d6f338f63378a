"""Read a batch of variations."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.inputs import Inputs
from gpunfold.config.reading.variations import read_variations
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.measurements import load_stand_in, pack_varied

_OVERRULED = "It changes the data or the reference, so it is refitted, not marginalised."


def main(order: Order) -> None:
    settings = order.settings
    sides = {(side["name"], side["direction"]): side for side in settings["sides"]}
    found = {
        key: load_stand_in(Path(side["binned"]), *key, nominal=order.input("response"))
        for key, side in sides.items()
        if "binned" in side
    }
    if wanted := {k: Inputs(**side["inputs"]) for k, side in sides.items() if k not in found}:
        binning, flow = Binnings(**settings["binning"]), Flow(**settings["flow"])
        found |= read_variations(Inputs(**settings["nominal"]), wanted, binning, flow)
    packed: dict[str, dict[str, Any]] = {}
    for (name, direction), varied in sorted(found.items(), reverse=True):
        if sides[name, direction]["overruled"]:
            varied = replace(varied, remarks=(*varied.remarks, _OVERRULED))
        packed.setdefault(name, {})[direction] = pack_varied(varied)
    order.save({"variations": packed})


if __name__ == "__main__":
    run(main)
