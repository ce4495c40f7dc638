"""Speed, memory and accuracy beside the multicut: `python -m stc.benchmark --help`."""

from stc.benchmark.command import main

if __name__ == "__main__":
    main()
