# From the root of the repository: docker build -f ops/packaging/Dockerfile -t ropewalk .

FROM node:22-bookworm-slim AS node

FROM rust:1-bookworm AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends clang libclang-dev librocksdb-dev protobuf-compiler \
    && rm -rf /var/lib/apt/lists/*
COPY --from=node /usr/local/bin/node /usr/local/bin/
COPY --from=node /usr/local/lib/node_modules /usr/local/lib/node_modules
RUN ln -s ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm
WORKDIR /source
COPY . .
RUN ROCKSDB_LIB_DIR="$(pkg-config --variable libdir rocksdb)" cargo build --locked --release -p ropewalk \
    && install -s target/release/ropewalk /usr/local/bin/

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl ffmpeg librocksdb7.8 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/lib/ropewalk --shell /usr/sbin/nologin ropewalk \
    && install -d -o ropewalk -g ropewalk -m 0700 /var/lib/ropewalk
COPY --from=build /usr/local/bin/ropewalk /usr/local/bin/
USER 10001:10001
ENV ROPEWALK_DATA=/var/lib/ropewalk ROPEWALK_LISTEN=0.0.0.0:8080
VOLUME /var/lib/ropewalk
EXPOSE 8080
HEALTHCHECK --interval=5s --start-period=60s \
    CMD curl -fsSk "http${ROPEWALK_TLS_CERT:+s}://127.0.0.1:${ROPEWALK_LISTEN##*:}/readyz"
ENTRYPOINT ["ropewalk"]
CMD ["serve"]
