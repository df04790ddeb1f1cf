PYTHON ?= python3
BIN := .venv/bin
# Installing skips byte-compiling, which takes minutes. Python does it for the modules in use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-optimised lint kernels wheel benchmark experiments notebooks reference

demo: .venv/installed
	$(BIN)/standda demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# The suite has XLA skip its optimisations. They change rounding, so this part runs with them too.
test-optimised: .venv/installed-dev
	XLA_FLAGS= $(BIN)/pytest tests/inference/test_regions.py -k "not (chi or squared or quadratic or dependent or run_of or two_sided)"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

kernels: .venv/installed-kernel-check
	$(BIN)/pytest -m machine_code --numprocesses 2 -rP tests/kernels/test_machine_code.py

# Installs the wheel into a new environment outside the checkout, and runs the demo there.
wheel:
	set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; \
	$(PYTHON) -m venv "$$place/env"; \
	"$$place/env/bin/python" -m pip wheel --quiet --no-deps --wheel-dir "$$place" .; cd "$$place"; \
	env/bin/python -m pip install --quiet --no-compile ./*.whl; \
	env/bin/standda demo --quiet --report report.html; test -s report.html; \
	cd env/lib/*/site-packages; ls standda_jax/py.typed standda_jax-*/licenses/LICENSE

reference: .venv/installed-dev
	$(BIN)/python tests/api_reference.py

benchmark: .venv/installed-dev .venv/rivals/installed
	$(BIN)/python benchmarks/speed.py --rivals .venv/rivals/bin/python $(if $(CDC),--cdc "$(CDC)") \
		$(if $(WINE),--wine "$(WINE)") $(if $(RELEASE),--release "$(RELEASE)")
	$(BIN)/python benchmarks/convolutions.py --rivals .venv/rivals/bin/python

experiments: .venv/installed
	$(BIN)/python benchmarks/reproduce.py $(if $(DATA),--data "$(DATA)")

notebooks: .venv/installed-dev
	$(BIN)/python tests/notebook_runner.py

# si4onnx needs NumPy below 2.
.venv/rivals/installed: | .venv/installed
	$(PYTHON) -m venv .venv/rivals
	.venv/rivals/bin/python -m pip install --quiet torch==2.13.0 si4onnx==0.1.13 scipy
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

# Two installs must not run in one environment at once.
.venv/installed-kernel-check: .venv/installed-dev

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
