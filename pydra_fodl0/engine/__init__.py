"""Private. Runs the workflow for the command, safely.

`runner` takes each `request` through `scan_run`, which `checks` it, claims its `folders`, cleans
its `cache`, hands it to one of the `workers` (local `processes`, or `slurm`), shows its
`progress`, and then publishes its `results` or explains its `failures`. `kernels` compiles ahead.
"""
