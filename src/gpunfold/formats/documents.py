"""Histograms and matrices in YAML and JSON: those of HEPData, and of UHI."""

import json
from contextlib import nullcontext
from typing import Any

from gpunfold.basics.findings import Finding
from gpunfold.errors import InputError
from gpunfold.formats import uhi_files
from gpunfold.formats.files.open_files import opened
from gpunfold.formats.files.text import read_text
from gpunfold.formats.files.yaml_text import parse_yaml
from gpunfold.formats.hepdata import data_tables, downloads
from gpunfold.formats.sources import BinnedSource, refuse_unused
from gpunfold.histograms.grids import Grid
from gpunfold.histograms.listings import Listing

# The most values in a YAML file once its aliases are expanded, which bounds the memory used.
_MOST_VALUES = 20_000_000
# A short file has a lower limit, in proportion to its text, so that an alias bomb stops early.
_MOST_VALUES_PER_CHARACTER = 20


def _parsed(source: BinnedSource) -> Any:
    text = read_text(source.path, source.encoding)[0]
    if ".json" not in source.path.name.lower()[-len(".json.gz") :]:
        return parse_yaml(text, min(_MOST_VALUES, _MOST_VALUES_PER_CHARACTER * len(text)))[0]
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"It is not valid JSON: {error}.") from None


def read(source: BinnedSource, notes: list[Finding]) -> Grid | Listing:
    """Read a UHI histogram, a JSON download from HEPData, or a data file of HEPData."""
    refuse_unused(source, ("delimiter", "decimal"), "YAML or JSON")
    with opened((source.path, source.encoding), lambda: nullcontext(_parsed(source))) as document:
        if histograms := uhi_files.histograms_in(document):
            return uhi_files.grid_among(histograms, source)
        if isinstance(document, dict) and {"headers", "values"} <= document.keys():
            return data_tables.listing_of(downloads.from_json(document), source, notes)
        if isinstance(document, dict) and "data_tables" in document:
            raise InputError(
                "It describes a HEPData record, but holds no values. Download a table."
            )
        return data_tables.listing_of(document, source, notes)
