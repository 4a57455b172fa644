"""From a run to its finished sums: the kernel, tasks, executors, checkpoints and files."""
