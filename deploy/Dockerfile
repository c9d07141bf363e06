# docker build -f deploy/Dockerfile -t coldfork .
# docker run --cap-add PERFMON -p 8000:8000 -p 127.0.0.1:9000:9000 coldfork
#
# Docker's default seccomp profile lets perf_event_open through only with PERFMON, and the host's
# kernel.perf_event_paranoid must be 2 or less. Without them coldfork serves as well, and only
# the split of faults into copies and first touches is unavailable.

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
COPY --from=build /src/target/release/coldfork /usr/local/bin/coldfork
USER 65532:65532
ENV PORT=8000 COLDFORK_ADMIN=:9000
EXPOSE 8000 9000
# The supervisor reaps orphans and takes signals as PID 1, so it needs no init.
ENTRYPOINT ["coldfork"]
CMD ["serve"]
