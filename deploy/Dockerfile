# From the repository's root: docker build -f deploy/Dockerfile -t eeva .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# The certificates are for backups and remotes in S3, and the time zones for times such as "14:05 CET".
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 -m 0700 /data
COPY --from=build /src/target/release/eeva /usr/local/bin/eeva
USER 10001:10001
# With these addresses, the server starts only with EEVA_TOKEN_FILE, EEVA_TLS_CERT and EEVA_TLS_KEY.
# docs/operations.md has the alternatives.
ENV EEVA_DATA_DIR=/data/store EEVA_LISTEN=0.0.0.0:7411 EEVA_METRICS_LISTEN=0.0.0.0:7412
VOLUME /data
EXPOSE 7411 7412
ENTRYPOINT ["eeva"]
CMD ["serve"]
