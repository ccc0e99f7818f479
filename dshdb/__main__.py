"""`python -m dshdb` is the `dshdb` command."""

from dshdb.cli import main

if __name__ == "__main__":
    main()
