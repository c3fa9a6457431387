"""`python -m mplor_cli` is `mplor`."""

from mplor_cli.commands.main import main

if __name__ == "__main__":
    main()
