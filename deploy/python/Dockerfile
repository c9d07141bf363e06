# Copy this beside your app's requirements.txt, name your app in the last line, and run there:
#
#   docker build --build-context coldfork=PATH_OF_THE_CHECKOUT -t mysite .
#   docker run -p 8000:8000 -p 127.0.0.1:9000:9000 --stop-timeout 40 mysite
#
# Docker's default of 10 s would kill a drain that --graceful-timeout still allows.

FROM python:3.13-bookworm AS build
COPY --from=rust:1-bookworm /usr/local/cargo /usr/local/cargo
COPY --from=rust:1-bookworm /usr/local/rustup /usr/local/rustup
ENV CARGO_HOME=/usr/local/cargo RUSTUP_HOME=/usr/local/rustup PATH=/usr/local/cargo/bin:$PATH
COPY --from=coldfork . /src
RUN python -m venv /venv && /venv/bin/pip install /src/python
COPY requirements.txt .
RUN /venv/bin/pip install -r requirements.txt

FROM python:3.13-slim-bookworm
COPY --from=build /venv /venv
WORKDIR /app
COPY . .
USER 65532:65532
ENV PATH=/venv/bin:$PATH PORT=8000 COLDFORK_ADMIN=:9000
EXPOSE 8000 9000
# The supervisor reaps orphans and takes signals as PID 1, so it needs no init.
CMD ["coldfork", "serve", "mysite.wsgi:application"]
