# Each target does its own set-up: a virtual environment, and any Debian package it lacks.
#
#   make run       serve a default array from ./array    (ARGS="--level 6 --members 5")
#   make test      the tests                             (ARGS="tests/parity -x")
#   make quick     lint, and the tests that need no root, guest or Debian package
#   make coverage  the tests, with a report of the lines that they do not reach
#   make lint      ruff, mypy and the import rules
#   make soak      the long soak and power-cut tests
#   make bench     the comparison with other servers; bench-all adds the other benchmarks
#   make man       manual pages, in build/man/man1
#   make picture   the README's picture of a rebuild, drawn again
#   make build     only install into .venv, with the C extensions

PYTHON ?= python3
VENV ?= .venv
# One more than two cores, since many tests spend their time waiting.
JOBS ?= 3
BIN := $(VENV)/bin

BUILD_PACKAGES := gcc libc6-dev python3-dev
PEER_PACKAGES := fio libisal-dev libnbd-bin nbd-server nbdkit python3-libnbd qemu-utils
GUEST_PACKAGES := cpio e2fsprogs kmod libnl-genl-3-200 qemu-system-x86
FORMAT_PACKAGES := btrfs-progs cryptsetup-bin dosfstools fdisk gdisk mdadm xfsprogs \
	bzip2 ewf-tools lz4 zstd
FUSE_PACKAGES := exfat-fuse exfatprogs fuse3 libfuse3-dev
CEPH_PACKAGES := ceph-common ceph-mon ceph-osd qemu-block-extra
TEST_PACKAGES := $(PEER_PACKAGES) $(GUEST_PACKAGES) $(FORMAT_PACKAGES) $(FUSE_PACKAGES) \
	$(CEPH_PACKAGES) \
	buildah gcc-aarch64-linux-gnu gddrescue git gnutls-bin graphviz groff-base iproute2 \
	libc6-dev-arm64-cross mmdebstrap nbd-client openssl podman prometheus qemu-user \
	socat systemd xz-utils

# Runs as root, with the packages as arguments. Only their programs are wanted, so no
# service may start now, and nbd-server and Prometheus must not start at the next boot either.
define APT_INSTALL
set -eu
export DEBIAN_FRONTEND=noninteractive
policy=/usr/sbin/policy-rc.d
if [ ! -e $$policy ]; then
    trap 'rm -f $$policy' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\nexit 101\n' >$$policy
    chmod 755 $$policy
fi
apt-get -qq update || echo "Going on with the package lists that are here." >&2
apt-get -qq -y -o DPkg::Lock::Timeout=300 --no-install-recommends install "$$@" >/dev/null
for server in nbd-server prometheus; do
    case " $$* " in *" $$server "*) systemctl --quiet disable $$server || true ;; esac
done
endef

# Installs those of its arguments that are missing. Asks for no password if none is.
define NEED_PACKAGES
if ! command -v apt-get >/dev/null; then
    echo "This is not Debian. Going on, in the hope that it has: $$*" >&2
    exit 0
fi
missing=
for package; do
    dpkg-query -Wf '$${db:Status-Status}\n' "$$package" 2>/dev/null | grep -qx installed ||
        missing="$$missing $$package"
done
[ -n "$$missing" ] || exit 0
echo "Installing Debian packages:$$missing" >&2
[ "$$(id -u)" = 0 ] || sudo=sudo
$${sudo-} sh -c "$$APT_INSTALL" apt-install $$missing && exit 0
echo "That failed. As root, run: apt-get install$$missing" >&2
exit 1
endef
export APT_INSTALL NEED_PACKAGES
need = sh -c "$$NEED_PACKAGES" need-packages

.PHONY: run test quick coverage lint soak bench bench-all man picture build test-packages
.NOTPARALLEL:

run: build
	$(BIN)/nbdraid serve array --create $(ARGS)

test: $(VENV)/.dev test-packages
	@$(BIN)/python -m compileall -q nbdraid
	$(BIN)/pytest -n $(JOBS) $(ARGS)

quick: lint
	$(BIN)/pytest -q -n $(JOBS) --quick $(ARGS)

coverage: $(VENV)/.dev test-packages
	$(BIN)/pytest -n $(JOBS) --cov $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: $(VENV)/.dev test-packages
	NBDRAID_SOAK=long $(BIN)/pytest --timeout 0 -n $(JOBS) tests/soak tests/crash $(ARGS)

bench: $(VENV)/.dev
	@$(need) $(BUILD_PACKAGES) $(PEER_PACKAGES)
	$(BIN)/python -m benchmarks.run $(ARGS)

# Runs them all, then fails if any did.
bench-all: bench
	@failed=; for name in parity rebuild growth scale readahead memory reliability; do \
	    $(BIN)/python -m benchmarks.$$name || failed="$$failed $$name"; \
	done; \
	[ -z "$$failed" ] || { echo "Failed benchmarks:$$failed" >&2; exit 1; }

man: build
	$(BIN)/python -m nbdraid.cli.manual build/man/man1

picture: build
	@$(need) libnbd-bin
	$(BIN)/python docs/make_status_picture.py docs/status.svg

build: $(VENV)/.built

test-packages:
	@$(need) $(BUILD_PACKAGES) $(TEST_PACKAGES)

$(BIN)/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || $(need) python3-venv
	$(PYTHON) -m venv $(VENV)

SOURCES := pyproject.toml setup.py $(wildcard nbdraid/*/*.[ch] nbdraid/*/*/*.[ch])

$(VENV)/.built: $(SOURCES) | $(BIN)/pip
	@$(need) $(BUILD_PACKAGES) || echo "Without a compiler, parity takes the slow path." >&2
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.dev: $(SOURCES) | $(BIN)/pip
	@$(need) $(BUILD_PACKAGES)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[analysis,dev]'
	@touch $@ $(VENV)/.built
