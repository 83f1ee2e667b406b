"""Opening the user's files."""

from pathlib import Path
from typing import BinaryIO

from pydra_fodl0.errors import InputError


def open_input(path: Path) -> BinaryIO:
    """Open a file for reading, or say why that cannot be done."""
    try:
        return path.open("rb")
    except FileNotFoundError:
        if path.is_symlink():
            raise InputError(
                f"{path} is a link to a file that is not there. In a DataLad data set, "
                "fetch it with `datalad get`."
            ) from None
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
