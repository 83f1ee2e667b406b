"""The tasks, under the name that Pydra users expect: ``pydra.tasks.fodl0``."""

from pydra_fodl0 import tasks as _tasks
from pydra_fodl0.tasks import *  # noqa: F403
from pydra_fodl0.workflow import Fit

__all__ = ["Fit"]
__all__ += _tasks.__all__
