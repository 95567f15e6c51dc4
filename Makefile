VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := model meshes fem reduced estimation
BENCHMARKS := speed scaling positivity estimator reading campaign

.PHONY: install demo test lint benchmarks tolerance-study wheel-test container-test clean

install: $(VENV)/installed
	@scripts/check-system $(BIN)/python

$(VENV)/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || { python=$$(scripts/find-python) && "$$python" -m venv $(VENV); }
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/flowsense demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# mypy does not follow setuptools' package-dir, so it is shown the package through links.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/types && mkdir -p build/types/flowsense
	for path in $(PACKAGES) workbench/*; do ln -s ../../../$$path build/types/flowsense/; done
	MYPYPATH=build/types $(BIN)/mypy -p flowsense

benchmarks: install
	for name in $(BENCHMARKS); do OMP_NUM_THREADS=1 $(BIN)/python benchmarks/$$name.py || exit; done

tolerance-study: install
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/tolerance.py

wheel-test: install
	scripts/test-install $(BIN)/python wheel

container-test:
	docker/test

clean:
	rm -rf build dist *.egg-info
