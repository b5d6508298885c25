# The issuer, with the operator's tool beside it. `make image` makes the filter's image.
FROM rust:1-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY envoy/route-guard.yaml envoy/
COPY src src
RUN cargo build --release --locked --bins

FROM debian:bookworm-slim
# For TLS to Redis, PostgreSQL and identity providers.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/erp-issuer /src/target/release/erp-authz /usr/local/bin/
COPY LICENSE /usr/share/doc/erp-authz/
# A number, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 8081 8082
ENTRYPOINT ["erp-issuer"]
CMD ["serve", "--config", "/etc/erp-issuer/issuer.yaml"]
