# Each target installs what it needs, and says so.

SAFEPAR = cargo run --quiet --package safepar-cli --
BENCH = cargo build --release --package safepar-cli --package safepar-bench && target/release/safepar-bench
WORKSPACES = . filters fuzz bench/floor
SCRIPTS = .ci/run examples/agent/run $(filter-out %.txt,$(wildcard scripts/*)) $(wildcard safepar-mesh/scripts/*)
PYTHON = envoy-tests/apps examples
ENVOY_TESTS = cargo test --workspace --test envoy --
# Tests that choose their own host, and tests that use every callback of the native ABI between them.
OF_ONE_HOST = host_calls:: istio:: lifecycle:: native:: own_filter:: the_last_release
OF_THE_ABI = abandoned:: giving_up:: grpc:: grpc_web:: streams:: an_upload counters_tell outside_the_mesh
# Tests that hold for one proxy too, less those that stop a sidecar or count on a pool for each service.
OF_ONE_PROXY = abandoned:: bans:: carriers:: conformance:: enforcement:: giving_up:: grpc_web:: outcomes:: preflight:: \
    quorums:: streams:: values:: --skip a_dead_callee --skip a_stream_that_breaks_off --skip abandoned_slots_give_way
FUZZ_SECONDS = 180

.PHONY: demo test lint bench soak fuzz tools

demo: tools
	@echo "compiling the safepar command, which takes a few minutes the first time"
	$(SAFEPAR) try filters/reviewed-delete --mode audit
	@echo
	$(SAFEPAR) try filters/reviewed-delete --mode enforce

test: tools
	for series in 1.36 1.38 1.39 1.40; do safepar-mesh/scripts/get-envoy $$series || exit; done
	scripts/get-python
	scripts/get-node
	cargo test --workspace --no-fail-fast
	SAFEPAR_TEST_HOST=native $(ENVOY_TESTS) $(addprefix --skip ,$(OF_ONE_HOST))
	for host in wasm native; do SAFEPAR_TEST_PROXY=1 SAFEPAR_TEST_HOST=$$host $(ENVOY_TESTS) $(OF_ONE_PROXY) || exit; done
	for series in 1.38 1.39; do \
	    SAFEPAR_TEST_HOST=native SAFEPAR_ENVOY=$$(safepar-mesh/scripts/get-envoy $$series) $(ENVOY_TESTS) $(OF_THE_ABI) || exit; \
	done
	cargo build --workspace
	target/debug/safepar-bench --quick overhead values proxy workers paper scaling monitor build check infer watch soak simulation

lint:
	for folder in $(WORKSPACES); do \
	    (cd $$folder && cargo fmt --all --check && cargo clippy --workspace --all-targets -- -D warnings) || exit; \
	done
	rustfmt --check --edition 2024 envoy-tests/fixtures/*.rs
	cargo clippy --package safepar-runtime --no-default-features -- -D warnings
	cargo clippy --package safepar-runtime --features native -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --workspace --no-deps
	scripts/get-package shellcheck
	shellcheck $(SCRIPTS)
	python=$$(scripts/get-python) && $$python/ruff check $(PYTHON) && $$python/ruff format --check $(PYTHON) && \
	    $$python/mypy --strict examples/agent
	scripts/get-package node:nodejs
	node --check envoy-tests/apps/orders.js

bench: tools
	$(BENCH) $(PARTS)

soak: tools
	$(BENCH) simulation soak

fuzz:
	command -v cargo-fuzz || cargo install --locked cargo-fuzz
	for target in headers path config values; do \
	    cargo fuzz run --sanitizer none $$target -- -max_total_time=$(FUZZ_SECONDS) -dict=fuzz/words.dict || exit; \
	done

tools:
	safepar-mesh/scripts/get-wasm-rustc
	safepar-mesh/scripts/get-envoy
