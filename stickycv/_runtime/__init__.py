"""From a process and a recorder to a record: the kernel, tasks, executors and checkpoints."""
