# Build from the root of the repository: docker build -f deploy/docker/Dockerfile -t dtrace-learn .
FROM python:3.12-slim

ARG EXTRAS=tables
COPY pyproject.toml README.md /src/
COPY dtrace /src/dtrace
RUN pip install --no-cache-dir "/src[${EXTRAS}]" \
    && useradd --uid 10001 --create-home dtrace

USER 10001
WORKDIR /home/dtrace
CMD ["dtrace-learn", "--help"]
