# Any glibc image with Python 3.11 or newer and its venv module. Pin a digest for production.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
# The root file system is read-only at run time, so bytecode has to be compiled here.
ENV UV_COMPILE_BYTECODE=1 UV_NO_CACHE=1 UV_PYTHON_DOWNLOADS=never
WORKDIR /source
COPY requirements/ requirements/
RUN python3 -m venv /installer \
    && /installer/bin/pip install --no-cache-dir --require-hashes -r requirements/installer.txt \
    && python3 -m venv --without-pip /app \
    && /installer/bin/uv pip install --python /app --require-hashes -r requirements/serve.txt
COPY pyproject.toml README.md ./
COPY proxy/ proxy/
RUN /installer/bin/uv build --wheel --require-hashes --build-constraints requirements/dev.txt \
    && /installer/bin/uv pip install --python /app --no-deps dist/*.whl

FROM build AS build-media
RUN /installer/bin/uv pip install --python /app --require-hashes -r requirements/media.txt

FROM ${BASE_IMAGE} AS runtime
ENV PATH=/app/bin:$PATH PYTHONDONTWRITEBYTECODE=1
# For `storage: sqlite:////data/books.db`. A new volume that is mounted here takes this owner.
RUN install -d -o 65532 -g 65532 /data
# Numeric, so that Kubernetes can check runAsNonRoot.
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["signaling-proxy"]
CMD ["serve", "--config", "/etc/signaling-proxy/proxy.yaml", "--host", "0.0.0.0"]

# With the probe and the simulators: --target media
FROM runtime AS media
COPY --from=build-media /app /app

# The default, with no media library.
FROM runtime AS serve
COPY --from=build /app /app
