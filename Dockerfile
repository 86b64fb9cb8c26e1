# docker build -t brinkflow .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" brinkflow demo lake
FROM python:3.12.11-slim-bookworm

ENV PATH=/opt/brinkflow/.venv/bin:$PATH \
    XDG_CACHE_HOME=/opt/cache \
    HOME=/tmp \
    PIP_NO_CACHE_DIR=1

COPY . /opt/brinkflow

# constraints.txt pins the Python packages. The paper's Example 2 fills the compiler's cache with the
# common forms. Any user id may add to that cache, as for 3D, or on an older processor.
RUN /opt/brinkflow/setup.sh \
    && for degree in 1 2 3 4; do \
         brinkflow demo example2 --quiet --output /tmp/warm --set discretization.degree="$degree" \
         || exit 1; \
       done \
    && rm -rf /tmp/warm /tmp/.config /var/lib/apt/lists/* \
    && chmod -R a+rwX /opt/cache \
    && useradd --uid 1000 --no-create-home brinkflow \
    && install -d -o brinkflow /data

USER 1000
WORKDIR /data
ENTRYPOINT ["brinkflow"]
CMD ["--help"]
