"""`python -m silentwood` is the command line."""

from silentwood.cli import main

if __name__ == "__main__":
    main()
