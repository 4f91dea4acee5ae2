# From the root of the checkout:  docker build -f docker/Dockerfile -t splitfem .
# docs/containers.md covers other base images and builds without a network.
ARG BASE_IMAGE=debian:13-slim

# The compiler stays in the image, for the forms of a user's own SDE.
# A base that has all this already needs neither apt nor a network.
FROM ${BASE_IMAGE} AS base
USER root
RUN if ! { python3 -c 'import ensurepip, sysconfig; open(sysconfig.get_path("include") + "/Python.h")' \
        && command -v gcc; } >/dev/null 2>&1; then \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
            ca-certificates gcc libc6-dev python3-dev python3-venv \
        && rm -rf /var/lib/apt/lists/* \
        && apt-get clean; \
    fi
ENV PATH=/opt/splitfem/bin:$PATH \
    SPLITFEM_CACHE=/opt/splitfem/forms

FROM base AS build
COPY . /src
WORKDIR /src
# An isolated build would ignore the pins. The kernels are compiled here, once.
RUN if [ -d wheels ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/src/wheels; fi \
    && python3 -m venv /opt/splitfem \
    && pip install --no-cache-dir -c constraints.txt Cython scipy setuptools \
    && pip install --no-cache-dir -c constraints.txt --only-binary :all: --no-build-isolation . \
    && pip uninstall --yes Cython \
    && splitfem doctor --precompile \
    && chmod -R a+rX /opt/splitfem

FROM base
COPY --from=build /opt/splitfem /opt/splitfem
# Any user id may write in /data, so that --user works without a mount too.
RUN useradd --uid 10001 --create-home splitfem && install -d -m 1777 /data
# An unknown user has no home, of which Matplotlib would complain.
ENV MPLCONFIGDIR=/tmp/matplotlib
USER 10001
WORKDIR /data
CMD ["python", "-m", "splitfem.cir2"]
