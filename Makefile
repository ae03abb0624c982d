# Settings go on the command line: make run DATA=/srv/ropewalk LISTEN=127.0.0.1:9000 PROFILE=debug
DATA = data
LISTEN = 127.0.0.1:8080
PROFILE = release
PROMETHEUS_PORT = 9090
ARGS =

.PHONY: help run demo-cluster test test-ffmpeg test-players test-faults test-upgrade bench papers dist api-types manual
.NOTPARALLEL:

help:
	@echo 'make run          build and start a server with a demo clip (DATA=, LISTEN=, PROFILE=)'
	@echo 'make demo-cluster start three members, Prometheus and some viewers (PROMETHEUS_PORT=, PROFILE=)'
	@echo 'make test         check format, lints and types, and run every test (CHROMIUM=)'
	@echo 'make test-ffmpeg  convert, edit and record with every major ffmpeg of conda-forge (FFMPEG=paths)'
	@echo 'make test-players play titles in three browsers, VLC, mpv and GStreamer (ARGS=)'
	@echo 'make test-faults  partition a cluster between network namespaces, and check its history'
	@echo 'make test-upgrade upgrade a cluster of release 0.1.0 under load, and roll back (OLD_BINARY=)'
	@echo 'make bench        compare Ropewalk with nginx (ARGS=--help lists the options)'
	@echo 'make dist         build a .deb and a tarball in target/dist'
	@echo 'make papers       repeat the experiments of the papers in the simulator (ARGS=--help)'
	@echo 'make api-types    regenerate the API types of the web pages'
	@echo 'make manual       regenerate the tables of commands, settings, routes and metrics in the manual'

run:
	@ops/setup.sh run
	@exec ops/run.sh "$(DATA)" "$(LISTEN)" "$(PROFILE)"

demo-cluster:
	@ops/setup.sh demo
	cargo build --locked -p ropewalk -p ropewalk-loadtest $(if $(filter release,$(PROFILE)),--release)
	@exec ops/demo-cluster.sh "$(PROFILE)" "$(PROMETHEUS_PORT)"

test:
	@ops/setup.sh test
	@ops/test.sh

test-ffmpeg:
	@ops/setup.sh ffmpeg
	@ops/test-ffmpeg.sh $(FFMPEG)

test-players:
	@ops/setup.sh players
	@ops/test-players.sh $(ARGS)

test-faults:
	@ops/setup.sh faults
	@ops/test-faults.sh

test-upgrade:
	@ops/setup.sh upgrade
	@ops/test-upgrade.sh

bench:
	@ops/setup.sh bench
	cargo build --locked --release -p ropewalk -p ropewalk-loadtest
	"$${CARGO_TARGET_DIR:-target}/release/ropewalk-loadtest" bench $(ARGS)

dist:
	@ops/setup.sh dist
	@ops/packaging/dist.sh

papers:
	@ops/setup.sh build
	cargo run --locked --release -p ropewalk-loadtest -- papers $(ARGS)

api-types:
	@ops/setup.sh build
	cargo build --locked -p ropewalk
	@ops/api-types.sh write

manual:
	@ops/setup.sh build
	cargo build --locked -p ropewalk
	@ops/manual.sh write
