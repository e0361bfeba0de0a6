import os
import sys

# `python -m` puts the working folder first, where a user's own coordinator.py would hide our package.
_here = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
if sys.path and os.path.abspath(sys.path[0]) == os.getcwd() != _here:
    del sys.path[0]

from daeron.cli import main  # noqa: E402

main()
