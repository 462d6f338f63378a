"""The paths of the installed package, and of the Snakefile with its rules and scripts."""

from pathlib import Path

# The folder of the `gpunfold` package.
PACKAGE = Path(__file__).resolve().parents[1]
# An installed wheel carries the Snakefile, workflow/ and scripts/ inside the package.
ROOT = PACKAGE / "_pipeline" if (PACKAGE / "_pipeline").is_dir() else PACKAGE.parents[1]
SNAKEFILE = str(ROOT / "Snakefile")
FINDINGS_PAGE = ROOT / "docs" / "findings.md"
