"""The command line, run from a checkout. Installed, it is `plantwide`."""

from plantwide.cli import main

if __name__ == "__main__":
    main()
