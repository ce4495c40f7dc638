"""From stacks to an output folder: tiles, the tasks on them, where they run, and resuming."""
