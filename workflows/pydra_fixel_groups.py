"""``fodl0 fixels``, under its earlier name."""

import sys

from pydra_fodl0.cli import main

if __name__ == "__main__" and (status := main(["fixels", *sys.argv[1:]])):
    sys.exit(status)
