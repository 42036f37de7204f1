"""`python -m kilowait`."""

from kilowait.cli import main

if __name__ == "__main__":
    main()
