# A server's image. From the repository's root: docker build -f deploy/Dockerfile -t silentwood .
FROM python:3.13-slim AS build
COPY . /source
RUN python -m venv /opt/silentwood && /opt/silentwood/bin/pip install --no-cache-dir /source

FROM python:3.13-slim
COPY --from=build /opt/silentwood /opt/silentwood
ENV PATH=/opt/silentwood/bin:$PATH
# The kernels are for the processor that builds the image, and are stored beside the code, which the
# server cannot change. On another kind of processor a start compiles its own into /var/cache/silentwood.
RUN silentwood compile \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin silentwood \
    && install -d -o silentwood /var/cache/silentwood
ENV XDG_CACHE_HOME=/var/cache
USER 10001
EXPOSE 50051
ENTRYPOINT ["silentwood"]
CMD ["--help"]
