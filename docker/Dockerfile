# Build from the checkout's root:  docker build -f docker/Dockerfile -t flowsense .
# The base must be Debian or Ubuntu, with micromamba, mamba or conda on its path.
ARG BASE=condaforge/miniforge3
FROM ${BASE}
USER root

RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        ca-certificates gcc libc6-dev libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 flowsense

# The kernels are compiled for a generic processor, so that the cache serves whichever host runs the image.
ENV PATH=/opt/flowsense/bin:$PATH \
    FLOWSENSE_CACHE=/var/cache/flowsense \
    MPLCONFIGDIR=/var/cache/flowsense/matplotlib \
    FLOWSENSE_ANY_CPU=1

COPY . /tmp/source
# conda's Python has its own list of certificate authorities. The base's also has those of a site's mirrors.
RUN DOLFINX=conda CONDA_PKGS_DIRS=/tmp/downloads PIP_NO_CACHE_DIR=1 PIP_CERT=/etc/ssl/certs/ca-certificates.crt \
        /tmp/source/scripts/install /opt/flowsense \
    && rm -rf /tmp/downloads

# Warm the cache, and open it to whichever uid the container is given.
RUN mkdir /tmp/warm && cd /tmp/warm \
    && python /tmp/source/scripts/warm-cache \
    && flowsense demo \
    && flowsense simulate results/demo/case.toml --scheme positive --tolerance 0.1 \
    && rm -rf /tmp/warm /tmp/source \
    && chmod -R a+rwX /var/cache/flowsense \
    && install -d -m 1777 /data

USER flowsense
WORKDIR /data
ENTRYPOINT ["flowsense"]
CMD ["--help"]
