# podman build -t switchboard .        (or: docker build -f Containerfile -t switchboard .)

ARG BUILDER=rust:1.95-bookworm
ARG BASE=debian:bookworm-slim

FROM $BUILDER AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release && install -s target/release/switchboard /switchboard

FROM $BASE
COPY --from=build /switchboard /usr/bin/switchboard
RUN install -d -o 10001 -g 10001 -m 700 /data
USER 10001:10001
ENV SWITCHBOARD_LISTEN=0.0.0.0:8787 SWITCHBOARD_DATA_DIR=/data
VOLUME /data
EXPOSE 8787/tcp 8787/udp
ENTRYPOINT ["switchboard"]
CMD ["serve"]
