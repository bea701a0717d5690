"""`python -m v2gpyomo`."""

from v2gpyomo.cli import main

if __name__ == "__main__":
    main()
