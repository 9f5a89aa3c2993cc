"""`python -m torchmv`."""

import sys

from torchmv._app.cli import main

if __name__ == "__main__":
    sys.exit(main())
