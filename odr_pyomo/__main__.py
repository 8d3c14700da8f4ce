"""`python -m odr_pyomo`."""

from odr_pyomo.frontends.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
