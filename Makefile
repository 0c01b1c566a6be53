# Every target sets up what it needs in .venv. Pass a script's own flags as ARGS="...".
PYTHON ?= python3
BIN := .venv/bin
DEMO := out/demo
PIP := $(BIN)/python -m pip install -qq
# As the command does: idle BLAS threads spin, and take cores from the sampler.
ONE_BLAS_THREAD := OPENBLAS_NUM_THREADS=1
USER_ENV := .venv/compiled
DEV_ENV := .venv/installed-dev

.PHONY: $(shell awk -F : '/^[a-z-]+:/ {print $$1}' Makefile)

help:  ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-16s %s\n", $$1, $$2}' Makefile

install: $(USER_ENV)  ## Install into .venv, which gives .venv/bin/fastsky

demo: $(USER_ENV)  ## Simulate the paper's event, localize it and say where the truth lies
	@mkdir -p $(DEMO)
	$(BIN)/fastsky simulate paper -o $(DEMO)
	$(BIN)/fastsky localize $(DEMO)/trigger.json --strain '$(DEMO)/*.gwf' \
		--psd H1:$(DEMO)/H1-psd.txt --psd L1:$(DEMO)/L1-psd.txt --psd V1:$(DEMO)/V1-psd.txt \
		-o $(DEMO)/demo.multiorder.fits --summary $(DEMO)/demo.json --plot $(DEMO)/demo.png
	$(BIN)/fastsky validate --map $(DEMO)/demo.multiorder.fits --truth $(DEMO)/truth.json

test: $(DEV_ENV)  ## Run the tests
	$(ONE_BLAS_THREAD) $(BIN)/python -m pytest $(ARGS)

lint: $(DEV_ENV)  ## Check style, formatting, layers and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

docs: $(DEV_ENV)  ## Build the manual as a site in out/site; a warning or a broken link fails
	$(BIN)/sphinx-build --fresh-env --quiet --fail-on-warning --keep-going docs out/site

validate: $(USER_ENV)  ## Run an injection campaign and its P-P test
	$(BIN)/fastsky validate $(or $(ARGS),bbh-hlv -o out/validate)

benchmark: $(USER_ENV)  ## Time, memory and accuracy beside BAYESTAR
	$(BIN)/python -m benchmarks.speed.run $(ARGS)

profile: $(USER_ENV)  ## Where each preset's time goes
	$(BIN)/python -m benchmarks.speed.profile $(ARGS)

release-study: $(USER_ENV)  ## Time and depth beside the last release
	$(BIN)/python -m benchmarks.speed.release $(ARGS)

accuracy: $(USER_ENV)  ## Hold the maps against exact ones
	$(BIN)/python -m benchmarks.correctness.accuracy $(ARGS)

scaling: $(USER_ENV)  ## How time and memory grow
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.speed.scaling $(ARGS)
	$(BIN)/python -m benchmarks.speed.growth

paper: $(USER_ENV)  ## Redraw the paper's figures
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.correctness.paper $(ARGS)

catalogue: $(USER_ENV)  ## Score the presets and BAYESTAR against real events' published maps
	$(BIN)/python -m benchmarks.correctness.catalogue $(ARGS)

catalogue-figure: $(USER_ENV)  ## Draw four real events over their published maps
	$(BIN)/python -m benchmarks.correctness.catalogue_figure $(ARGS)

peer-campaign: $(USER_ENV)  ## Run one campaign through both fastsky and BAYESTAR
	$(BIN)/python -m benchmarks.correctness.peer_campaign $(ARGS)

reference-study: $(DEV_ENV)  ## Hold each model's map against a slow reference
	$(BIN)/python -m benchmarks.correctness.reference $(ARGS)

uncertainty-study: $(DEV_ENV)  ## Measure refinement and the three marginalisations
	$(BIN)/python -m benchmarks.correctness.uncertainties

batch-study: $(DEV_ENV)  ## Kill and resume a large batch, and repeat it through the HTCondor files
	$(BIN)/python -m benchmarks.operations.batch_study $(ARGS)

mistakes: $(USER_ENV)  ## Make users' mistakes on purpose, and count the silently wrong maps
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.robustness.mistakes $(ARGS)

source-study: $(DEV_ENV)  ## Test the source properties on injections and the catalogue
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.correctness.source_study $(ARGS)

# The readers hold some libraries back, so they get an environment of their own.
readers-study: $(USER_ENV)  ## Open the bilby result with PESummary and ligo.em-bright
	$(PYTHON) -m venv out/readers-env
	out/readers-env/bin/python -m pip install -qq bilby pesummary ligo.em-bright
	$(ONE_BLAS_THREAD) out/readers-env/bin/python -m benchmarks.operations.readers_study $(ARGS)

sampler-study: $(USER_ENV)  ## Try the sampler over masses and spins on poor triggers, and faint and loud signals
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.robustness.sampler_study $(ARGS)

glitch-study: $(USER_ENV)  ## Localize signals through glitches, and count the wrong maps
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.robustness.glitch_study $(ARGS)

nested-study: $(USER_ENV)  ## Hold LOGBSN against a public nested sampler
	$(PIP) nautilus-sampler
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.correctness.nested_study $(ARGS)

tides-study: $(USER_ENV)  ## Hold neutron stars' posteriors against published samples and a public sampler
	$(PIP) nautilus-sampler
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.correctness.tides_study $(ARGS)

full-study: $(USER_ENV)  ## Hold the full posterior against a peer's, and try it on hard injections
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.correctness.full_study $(ARGS)

observing-study: $(USER_ENV)  ## Time a report, and rank a million galaxies beside crossmatch
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.speed.observing $(ARGS)

stand-in: $(USER_ENV)  ## Run one script through BAYESTAR's Python call and ours
	$(ONE_BLAS_THREAD) $(BIN)/python -m benchmarks.speed.stand_in $(ARGS)

replay: $(DEV_ENV)  ## Play recordings into a folder in real time, and watch it
	$(BIN)/python -m benchmarks.operations.replay $(ARGS)

forecast-study: $(USER_ENV)  ## Localize an observing-run forecast with both fastsky and BAYESTAR
	$(BIN)/python -m benchmarks.speed.forecast $(ARGS)

condor-study: $(DEV_ENV)  ## Run a batch through faults on a real HTCondor pool
	$(BIN)/python -m benchmarks.operations.condor_study $(ARGS)

install-check: $(DEV_ENV)  ## Install the wheel, the sdist and the git tree afresh, and run the demo in each
	$(BIN)/python -m benchmarks.operations.install_check $(ARGS)

clean:  ## Remove the environment and everything built
	rm -rf .venv build dist out *.egg-info fastsky/*/*.so

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Give Python 3.11 or later, as PYTHON=...")'
	$(PYTHON) -m venv .venv

# The old libraries go first: their build is optional, and a failed one must not leave a stale library.
.venv/installed: pyproject.toml $(wildcard fastsky/*/csrc/*) | $(BIN)/pip
	rm -f fastsky/*/*.so
	$(PIP) --editable .
	@touch $@

# Where PYTHONDONTWRITEBYTECODE is set, every run would otherwise compile the package again.
$(USER_ENV): .venv/installed $(shell find fastsky -name '*.py')
	$(BIN)/python -m compileall -q fastsky
	@touch $@

$(DEV_ENV): pyproject.toml | $(USER_ENV)
	$(PIP) --editable '.[dev]'
	@touch $@
