"""`python -m dtrace` is the `dtrace-learn` command."""

import sys

from dtrace._cli import main

if __name__ == "__main__":
    sys.exit(main())
