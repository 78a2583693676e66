# An image for `keyward proxy`. It has never been built. From the project's root:
#
#   docker build --file examples/Dockerfile --tag keyward:0.4.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /keyward
# Named one by one, so that no private key in the checkout ends up in a layer.
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
COPY src src
RUN cargo build --locked --release --bin keyward

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install --directory --owner 65532 --group 65532 /var/lib/keyward-proxy
COPY --from=build /keyward/target/release/keyward /usr/local/bin/keyward
USER 65532:65532
EXPOSE 8788
ENTRYPOINT ["keyward", "proxy"]
