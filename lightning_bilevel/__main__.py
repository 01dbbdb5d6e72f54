"""`python -m lightning_bilevel`, the same as `lightning-bilevel`."""

from lightning_bilevel.cli import main

if __name__ == "__main__":
    main()
