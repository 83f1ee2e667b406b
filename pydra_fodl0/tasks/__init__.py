"""The stages of a fit as Pydra tasks. They also import from ``pydra.tasks.fodl0``."""

from typing import TYPE_CHECKING, Any

from pydra_fodl0.stages.plan import ALL_STAGES
from pydra_fodl0.tasks.define import define_task

_TASKS = {stage.task: define_task(name) for name, stage in ALL_STAGES.items()}
globals().update(_TASKS)
__all__ = list(_TASKS)

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
