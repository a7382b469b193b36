# From the project's root: docker build -f deploy/Dockerfile -t streamkf .

FROM python:3.13-slim AS build
COPY pyproject.toml README.md /src/
COPY streamkf /src/streamkf
RUN python -m venv /opt/streamkf && /opt/streamkf/bin/pip install --no-cache-dir "/src[mqtt]"

FROM python:3.13-slim
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin streamkf \
    && install -d -o streamkf -g streamkf /var/lib/streamkf /var/cache/streamkf
COPY --from=build /opt/streamkf /opt/streamkf
COPY deploy/container.toml /etc/streamkf/streamkf.toml
ENV PATH=/opt/streamkf/bin:$PATH NUMBA_CACHE_DIR=/var/cache/streamkf
# Code for a generic processor serves every other of its family. `--build-arg CPU=NAME` takes one of LLVM's names.
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
USER 10001

# This compiles the kernels, so that no container has to.
RUN streamkf check /etc/streamkf/streamkf.toml

# Numba reads its cache only from a folder that it can also write to.
VOLUME /var/lib/streamkf /var/cache/streamkf
EXPOSE 5555 5556 9464
HEALTHCHECK --start-period=90s \
    CMD ["python", "-c", "import urllib.request as web; web.urlopen('http://127.0.0.1:9464/health', timeout=5)"]
ENTRYPOINT ["streamkf"]
CMD ["serve", "/etc/streamkf/streamkf.toml"]
