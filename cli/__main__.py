"""`python -m pwavedb.cli`."""

from pwavedb.cli.main import main

if __name__ == "__main__":
    main()
