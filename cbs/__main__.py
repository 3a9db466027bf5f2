"""`python -m cbs` is the `cbs` command."""

import sys

from cbs.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
