"""`python -m symfb` is the `symfb` command."""

import sys

from symfb.cli.main import main

sys.exit(main())
