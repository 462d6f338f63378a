"""The numbers of the release and of its file formats."""

__version__ = "0.2.0"
# Of artefacts and archives. Raising it needs a migration for every earlier one.
FORMAT_VERSION = 3
