"""Speed, memory and accuracy beside the multicut: `python -m stc.benchmark --help`."""
