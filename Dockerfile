# BASE needs Python 3.11 or later with venv and its headers, and either gcc or apt.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
RUN command -v gcc || { \
        apt-get -qq update && \
        DEBIAN_FRONTEND=noninteractive apt-get -qq --no-install-recommends install gcc libc6-dev; \
    }
RUN python3 -m venv /opt/nbdraid
WORKDIR /source
COPY pyproject.toml setup.py MANIFEST.in README.md ./
COPY nbdraid nbdraid
RUN /opt/nbdraid/bin/pip install --no-cache-dir --disable-pip-version-check .
# The install succeeds without the C extensions. An image must not.
RUN /opt/nbdraid/bin/python -I -c \
    "import nbdraid.array.io._runner, nbdraid.disk.local._uring, nbdraid.parity._native"

FROM ${BASE}
RUN groupadd --gid 10809 nbdraid && \
    useradd --uid 10809 --gid 10809 --no-log-init --home-dir /data --shell /bin/false nbdraid && \
    install -d -o nbdraid -g nbdraid -m 700 /data
COPY --from=build /opt/nbdraid /opt/nbdraid

# A published port does not lead to the container's own loopback. Publish it on the host's.
ENV PATH=/opt/nbdraid/bin:$PATH \
    NBDRAID_DIR=/data \
    NBDRAID_CREATE=1 \
    NBDRAID_BIND=0.0.0.0 \
    NBDRAID_METRICS_BIND=0.0.0.0
USER 10809:10809
VOLUME /data
EXPOSE 10809

# Status 1, degraded or rebuilding, is healthy: the data is being served, and a restart would
# only cut the clients off.
HEALTHCHECK --interval=15s --timeout=15s --start-period=2m \
    CMD nbdraid status --check "${NBDRAID_CONTROL:-$NBDRAID_DIR}" || [ $? -eq 1 ]

# No shell stands in between, so SIGTERM reaches the server.
ENTRYPOINT ["nbdraid"]
CMD ["serve"]
