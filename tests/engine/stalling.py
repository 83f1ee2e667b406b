"""``fodl0``, but it stalls at a chosen point and names its process, for a test to strike it."""

import os
import shutil
import sys
import time
from pathlib import Path

from pydra_fodl0.cli import main
from pydra_fodl0.io.atomic import write_text
from pydra_fodl0.stages import reconstruction

point, flag, *words = sys.argv[1:]
reconstruct, move = reconstruction.reconstruct, shutil.move


def stall():
    if not Path(flag).exists():
        write_text(Path(flag), str(os.getpid()))
        time.sleep(300)


def stall_in_a_later_chunk(*args, start, **options):
    if start:
        stall()
    return reconstruct(*args, start=start, **options)


def stall_among_the_renames(source, target):
    move(source, target)
    if target.name == "peaks.nii.gz" and ".partial" not in str(target):
        stall()


if point == "fitting":
    reconstruction.reconstruct = stall_in_a_later_chunk
else:
    shutil.move = stall_among_the_renames
sys.exit(main(words))
