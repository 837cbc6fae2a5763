PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SPDEBRIDGE := $(BIN)/spdebridge

.PHONY: install demo test test-slow lint paper smoke bench clean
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
	$(BIN)/pytest --numprocesses 2

test-slow: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py

# The paper's experiments. Every file depends on its configs and on the package's source.
OUT ?= runs/paper
INPUTS := $(VENV)/.installed $(shell find spdebridge_cli -name '*.py')
MODELS := michaelis_menten allen_cahn
CPM := cpm cpm_main_rho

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

clean:
	rm -rf runs/paper runs/smoke
