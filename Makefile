# CONDA=PROGRAM picks micromamba, mamba or conda, and CONDA=none makes a plain venv. PYTEST_ARGS goes to pytest.
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo env test quick lint docs

demo: env
	$(BIN)/odr-pyomo discover models/predator_prey.toml

env: $(READY)

test: env
	$(BIN)/python -m pytest -n auto --maxprocesses 8 $(PYTEST_ARGS)

quick: env
	$(BIN)/python -m pytest -n auto --maxprocesses 8 -m "not slow" $(PYTEST_ARGS)

# The types are checked against NumPy 2.1, whose annotations take a tenth of the time that later ones do.
.venv/stubs: | env
	$(BIN)/python -m pip install --quiet --no-deps --only-binary :all: --python-version 3.12 --target $@ "numpy==2.1.*"

lint: env .venv/stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in site/. A broken link or anchor fails the build.
docs: env
	$(BIN)/python -m mkdocs build --strict

# The mark is made last, so that an interrupted set-up is taken up again.
$(READY): pyproject.toml scripts/make_env.sh
	@rm -f $@
	@CONDA="$(CONDA)" bash scripts/make_env.sh
	@touch $@
