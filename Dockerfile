# `--build-arg FEATURES=kafka` builds the queue on Kafka in.
FROM rust:1.95-bookworm AS build
ARG FEATURES=""
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
COPY benches benches
COPY src src
RUN cargo build --release --locked --features "$FEATURES" \
    && mkdir -p /image/usr/bin /image/work /image/state \
    && cp target/release/baton /image/usr/bin/baton \
    && ln -s baton /image/usr/bin/relay

FROM gcr.io/distroless/cc-debian12:nonroot
# `relay` is the name by which deployments of Sentry Relay call their binary.
COPY --from=build /image/usr/bin/ /bin/
COPY --from=build --chown=65532:65532 /image/work /work
COPY --from=build --chown=65532:65532 /image/state /var/lib/baton
# The queue goes to the state folder when the config folder is mounted read-only.
ENV STATE_DIRECTORY=/var/lib/baton
VOLUME ["/work", "/var/lib/baton"]
WORKDIR /work
EXPOSE 3000
HEALTHCHECK --interval=10s --timeout=5s CMD ["/bin/baton", "healthcheck", "--timeout", "4"]
ENTRYPOINT ["/bin/baton"]
CMD ["run"]
