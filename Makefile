# Every target does its own set-up; see scripts/with-firedrake.
RUN := scripts/with-firedrake
DEV := $(RUN) --extra dev

.PHONY: demo quick test test-all lint notebooks benchmark gadopt generated simulators studies docs

demo:
	$(RUN) python3 demos/advection_diffusion.py

# G-ADOPT names its own Firedrake, so it goes beside ours, without its dependencies.
GADOPT := gadopt==2026.4.0 irksome pyroltrilinos shapely

gadopt:
	$(RUN) python3 -m pip install --quiet --no-deps --upgrade --target build/gadopt $(GADOPT)
	PYTHONPATH=build/gadopt $(RUN) python3 demos/gadopt_inversion.py

quick:
	$(DEV) python3 -m pytest -n 2 --dist worksteal -m quick

test:
	$(DEV) python3 -m pytest -n 2 --dist worksteal -m "not (long or launcher or simulator or study)"

test-all:
	$(DEV) python3 -m pytest -n 2 --dist worksteal -m "long and not (simulator or study)"
	$(RUN) python3 -m pytest -m launcher

generated:
	PYTHONPATH=tests $(RUN) python3 tests/generated.py $(or $(ARGS),0 500)

lint:
	$(DEV) python3 -m ruff check .
	$(RUN) python3 -m mypy

simulators:
	scripts/install-simulators.sh
	$(DEV) python3 -m pytest -n 2 -m simulator -rP

studies:
	$(DEV) python3 -m pytest -n 2 --dist worksteal -m study

notebooks:
	scripts/install-simulators.sh
	$(DEV) python3 scripts/notebooks.py $(ARGS)

docs:
	$(RUN) --extra docs python3 -m sphinx -W --keep-going -q -c docs -d build/doctrees . build/html

benchmark:
	$(DEV) python3 benchmarks/run.py $(ARGS)
