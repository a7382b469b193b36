PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-spark lint bench bench-spark bench-device clean

demo: .venv/has-plot
	$(BIN)/streamkf demo

test: .venv/has-test
	$(BIN)/python -c "from streamkf.filter import compile_kernels; compile_kernels()"
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-spark: .venv/has-test .venv/has-spark
	$(BIN)/python -m pytest -q tests/spark

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

bench-spark: .venv/has-test .venv/has-spark
	$(BIN)/python -m benchmarks.spark

# Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
bench-device: .venv/has-test
	$(BIN)/python -m benchmarks.device

clean:
	rm -rf .venv

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One stamp for each extra of pyproject.toml.
.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
