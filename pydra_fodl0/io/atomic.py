"""Files that appear whole or not at all."""

from pathlib import Path
from uuid import uuid4


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text beside `path`, then move it there in one step."""
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
