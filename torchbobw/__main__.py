"""``python -m torchbobw``."""

import sys

from torchbobw.cli import main

if __name__ == "__main__":
    sys.exit(main())
