"""`python -m pp_opfbounds`."""

import sys

from pp_opfbounds.cli import main

if __name__ == "__main__":
    sys.exit(main())
