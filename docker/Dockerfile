# Any Debian 12 with Python 3.11 or later and its venv module will do.
ARG BASE=python:3.11-slim-bookworm
FROM $BASE

RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps git tini libnss-wrapper \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 --user-group netmotif \
    && install -d -o netmotif /opt/netmotif \
    && install -d -o netmotif -m 1777 /data

# By number, so that Kubernetes can tell that it is not root
USER 1000:1000
ENV NETMOTIF_IMAGE_HOME=/opt/netmotif/cache
ENV NETMOTIF_HOME=$NETMOTIF_IMAGE_HOME PATH=/opt/netmotif/venv/bin:$PATH PIP_NO_CACHE_DIR=1 UV_NO_CACHE=1
COPY --chown=1000:1000 . /opt/netmotif/source
RUN /opt/netmotif/source/docker/install.sh /opt/netmotif/source /opt/netmotif/venv

WORKDIR /data
ENTRYPOINT ["tini", "-s", "--", "/opt/netmotif/source/docker/entrypoint.sh"]
CMD ["--help"]
