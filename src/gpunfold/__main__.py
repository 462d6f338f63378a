"""python -m gpunfold."""

import sys

from gpunfold.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
