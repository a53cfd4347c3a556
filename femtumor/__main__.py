"""`python -m femtumor` is the `femtumor` command."""

from femtumor.cli import main

if __name__ == "__main__":
    main()
