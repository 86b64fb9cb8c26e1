# docker build -t brinkflow .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" brinkflow demo lake

# The lock is for x86-64, which Docker emulates on Apple silicon.
# hadolint ignore=DL3029
FROM --platform=linux/amd64 debian:12.11-slim

ENV PATH=/opt/brinkflow/.venv/bin:$PATH

COPY . /opt/brinkflow

# Debian's Python only starts the set-up. The demos then compile the common forms into the
# installation. Other forms go to the user's own cache, which for an id with no account is /.cache.
# The clone may have been made under a umask that let only its owner read it.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-pip tini \
    && PIP_NO_CACHE_DIR=1 /opt/brinkflow/setup.sh \
    && apt-get purge -y --autoremove python3-pip \
    && warm() { \
         XDG_CACHE_HOME=/opt/brinkflow/.venv/var/cache \
         brinkflow demo "$@" --quiet --output /tmp/warm && rm -r /tmp/warm; \
       } \
    && for degree in 1 2 3 4; do warm example2 --set discretization.degree="$degree" || exit 1; done \
    && warm pond --set mesh.parameters.size=4 \
    && warm scaffold --set mesh.parameters.size=1 --set time.end=30 --set 'output={}' \
    && rm -rf /var/lib/apt/lists/* \
    && chmod -R a+rX /opt/brinkflow \
    && useradd --uid 1000 --create-home brinkflow \
    && install -d -o brinkflow /data \
    && install -d -m 1777 /.cache /.config

USER 1000
WORKDIR /data
# Process 1 gets only the signals that it handles. tini passes them on, so they act at once.
ENTRYPOINT ["tini", "-s", "--", "brinkflow"]
CMD ["--help"]
