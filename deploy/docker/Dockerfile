# Build from the top of a clone: docker build -f deploy/docker/Dockerfile -t daeron:0.1.0 .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/daeron && /opt/daeron/bin/pip install --no-cache-dir '/source[metrics]'

FROM python:3.11-slim
COPY --from=build /opt/daeron /opt/daeron
ENV PATH=/opt/daeron/bin:$PATH
# A new named volume takes this folder's owner.
RUN useradd --uid 10001 --no-create-home daeron && install -d -o daeron -g daeron /var/lib/daeron
USER 10001
WORKDIR /var/lib/daeron
ENTRYPOINT ["daeron"]
CMD ["--help"]
