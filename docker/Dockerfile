# From the repository's root: docker build -f docker/Dockerfile -t femtumor .
FROM --platform=linux/amd64 python:3.12-slim-bookworm

COPY . /opt/femtumor
RUN PIP_NO_CACHE_DIR=1 bash /opt/femtumor/scripts/setup.sh && rm -rf /var/lib/apt/lists/*

# Any user can write to /tmp, so the caches also work under `docker run --user`.
ENV PATH=/opt/femtumor/.venv/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /data
CMD ["femtumor", "--help"]
