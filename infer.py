"""Segments EM sections. `python infer.py --help` shows how."""

from stc.cli.infer import main

if __name__ == "__main__":
    main()
