"""`python -m brinkflow`."""

import sys

from brinkflow.cli import main

sys.exit(main())
