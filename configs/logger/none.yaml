# No log files.
backend: none
