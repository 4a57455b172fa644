"""Run the command line as ``python -m stickycv``."""

from stickycv.experiments.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
