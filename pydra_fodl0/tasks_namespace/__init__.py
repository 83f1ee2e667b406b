"""The tasks, under the name that Pydra users expect: ``pydra.tasks.fodl0``."""
