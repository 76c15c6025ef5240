"""Python runs this at the start of each process that a test starts. See conftest.py."""

import gc

gc.set_threshold(100_000)
