# From the repository's root: docker build -f docker/Dockerfile -t metagate .

# Any image with Rust, a C compiler and make.
ARG BUILD_IMAGE=rust:1.95-bookworm
# Any image with glibc as new as the builder's, and libgcc.
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && mkdir /empty

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /source/target/release/metagate /usr/local/bin/metagate
# A volume mounted here gets this owner.
COPY --from=build --chown=65532:65532 /empty /var/cache/metagate
USER 65532:65532
ENV METAGATE_LISTEN=0.0.0.0:8080
EXPOSE 8080
# If port 8080 speaks TLS, set METAGATE_HEALTHCHECK_URL to the admin listener's /healthz.
HEALTHCHECK --interval=10s --timeout=3s CMD ["/usr/local/bin/metagate", "healthcheck"]
ENTRYPOINT ["/usr/local/bin/metagate"]
CMD ["serve"]
