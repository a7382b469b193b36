"""`python -m streamkf`."""

from streamkf.cli import main

if __name__ == "__main__":
    main()
