"""`python -m hashing`."""

from hashing.cli import main

if __name__ == "__main__":
    main()
