"""The paper's comparisons and the default method's targets: ``python -m workflows.study OUT``."""
