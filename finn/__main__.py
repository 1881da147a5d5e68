"""``python -m finn``."""

import sys

from finn.cli import main

if __name__ == "__main__":
    sys.exit(main())
