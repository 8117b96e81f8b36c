"""`python -m fieldslap`."""

import sys

from fieldslap.cli import main

sys.exit(main())
