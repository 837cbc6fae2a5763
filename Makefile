PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SPDEBRIDGE := $(BIN)/spdebridge

.PHONY: install demo test test-slow test-pythons lint paper smoke gallery bench clean
.DELETE_ON_ERROR:

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

demo: $(VENV)/.installed
	$(SPDEBRIDGE) bridge configs/allen_cahn.yaml --force

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

# Each supported Python that is installed, on the PATH or under pyenv, gets an environment of its own.
PYTHONS ?= 3.11 3.12 3.13
test-pythons:
	@tested=; failed=; \
	for version in $(PYTHONS); do \
		found=; \
		for python in python$$version "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/$$version.*/bin/python; do \
			if "$$python" -c '' 2>/dev/null; then found=$$python; fi; \
		done; \
		if [ -z "$$found" ]; then echo "Python $$version is not installed"; continue; fi; \
		tested="$$tested $$version"; \
		$(MAKE) test PYTHON="$$found" VENV=$(VENV)-$$version || failed="$$failed $$version"; \
	done; \
	echo "Tested:$${tested:- none}. Failed:$${failed:- none}."; \
	[ -n "$$tested" ] && [ -z "$$failed" ]

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/versus_nuts.py
	$(BIN)/python benchmarks/versus_emcee.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/experiments.py
	$(BIN)/python benchmarks/functions.py
	$(BIN)/python benchmarks/polygons.py
	$(BIN)/python benchmarks/predict.py
	$(BIN)/pip install --quiet --no-deps particles==0.4 joblib  # it asks for an old numpy, which it does not need
	$(BIN)/python benchmarks/filters.py

# The paper's experiments. Every file depends on its configs and on the package's source.
OUT ?= runs/paper
INPUTS := $(VENV)/.installed $(shell find spdebridge_cli -name '*.py')
MODELS := michaelis_menten allen_cahn
CPM := cpm cpm_main_rho cpm_default

define result
$(OUT)/$(1).$(2).h5: configs/paper/$(1).yaml $(3) $(INPUTS)
	$(SPDEBRIDGE) $(2) $$< --output $$@ --force $(SETTINGS)
endef
$(foreach m,$(MODELS),$(foreach c,guide bridge reject-sample,$(eval $(call result,$(m),$(c),configs/$(m).yaml))))
$(foreach m,$(CPM),$(foreach c,cpm forward,$(eval $(call result,$(m),$(c),configs/paper/cpm.yaml configs/allen_cahn.yaml))))

# A pattern rule with several targets runs once for all of them.
FIGURES := $(OUT)/figures
$(FIGURES)/%.guide.heatmaps.png $(FIGURES)/%.guide.weights.png: $(OUT)/%.guide.h5
	$(SPDEBRIDGE) plot $^ --output $(FIGURES)
$(FIGURES)/%.bridge.heatmaps.png $(FIGURES)/%.bridge.states.png $(FIGURES)/%.bridge.modes.png \
$(FIGURES)/%.bridge.rejection.png: $(OUT)/%.bridge.h5 $(OUT)/%.reject-sample.h5
	$(SPDEBRIDGE) plot $^ --output $(FIGURES)
$(FIGURES)/%.cpm.qq.png: $(OUT)/%.cpm.h5 $(OUT)/%.forward.h5
	$(SPDEBRIDGE) plot $^ --output $(FIGURES)

PICTURES := guide.heatmaps bridge.heatmaps bridge.states bridge.modes bridge.rejection
paper: $(foreach m,$(MODELS),$(PICTURES:%=$(FIGURES)/$(m).%.png)) $(CPM:%=$(FIGURES)/%.cpm.qq.png)

smoke: $(VENV)/.installed
	$(MAKE) paper OUT=runs/smoke SETTINGS='--set grid.modes=24 --set grid.steps=50 \
		--set sampler.bridge.draws=2000 --set sampler.reject.draws=20000 --set sampler.forward.draws=2000 \
		--set sampler.cpm.warmup=1000 --set sampler.cpm.draws=2000'

# One picture for each example. docs/gallery.md names them, as EXAMPLE.FIGURE.png.
gallery: $(addprefix docs/,$(shell grep -o 'gallery/[a-z0-9_.]*png' docs/gallery.md))

.SECONDEXPANSION:
docs/gallery/%.png: configs/$$(basename $$*).yaml $(INPUTS)
	$(SPDEBRIDGE) bridge $< --output runs/gallery/$(basename $*).h5 --force --strict
	$(SPDEBRIDGE) plot runs/gallery/$(basename $*).h5 --output runs/gallery
	mkdir -p $(@D) && cp runs/gallery/$*.png $@

clean:
	rm -rf runs/paper runs/smoke runs/gallery
