"""`python -m odr_pyomo`."""

from odr_pyomo.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
