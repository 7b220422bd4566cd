# The images, built from the top of the repository:
#   docker build -f deploy/Dockerfile --target station -t rzf-station .
#   docker build -f deploy/Dockerfile --target orchestrator -t rzf-orchestrator .
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS station-packages
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
RUN python3 -m venv /opt/pip && python3 -m venv --without-pip /opt/rzf
COPY constraints.txt deploy/station-requirements.txt ./
RUN /opt/pip/bin/pip --python /opt/rzf install -c constraints.txt -r station-requirements.txt

FROM station-packages AS source
COPY pyproject.toml README.md LICENSE ./
COPY bsnode bsnode
COPY orchestrator orchestrator
RUN /opt/pip/bin/pip wheel --no-deps --wheel-dir /wheel . \
    && /opt/pip/bin/pip --python /opt/rzf install --no-deps /wheel/*.whl

FROM ${BASE_IMAGE} AS runtime
ENV PATH=/opt/rzf/bin:$PATH RZF_TOKEN_FILE=/run/rzf/token PYTHONUNBUFFERED=1
# A new volume takes its owner from the folder that it covers.
RUN mkdir -p /run/rzf /data && chown 10001:10001 /run/rzf /data
COPY deploy/entrypoint.sh deploy/healthcheck.py /opt/
USER 10001:10001
HEALTHCHECK --interval=5s --timeout=5s --start-period=120s --retries=4 \
    CMD ["python3", "-IS", "/opt/healthcheck.py"]
ENTRYPOINT ["sh", "/opt/entrypoint.sh"]

# For docker-compose.shaped.yml alone.
FROM ${BASE_IMAGE} AS shaper
RUN command -v tc && command -v ethtool || { apt-get update \
    && apt-get install -y --no-install-recommends iproute2 ethtool \
    && rm -rf /var/lib/apt/lists/*; }
COPY deploy/shaper.py /opt/
HEALTHCHECK --interval=2s --start-period=60s CMD ["test", "-e", "/tmp/shaped"]
ENTRYPOINT ["python3", "-u", "/opt/shaper.py"]

FROM runtime AS station
COPY --from=source /opt/rzf /opt/rzf
ENV HEALTH_PORT=8100
EXPOSE 8100
CMD ["bsnode", "--host", "0.0.0.0"]

# Apart from the source, so that a change to the code installs no package again.
FROM station-packages AS orchestrator-packages
COPY pyproject.toml ./
RUN python3 -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > all.txt \
    && /opt/pip/bin/pip --python /opt/rzf install -c constraints.txt -r all.txt

FROM orchestrator-packages AS orchestrator-source
COPY --from=source /wheel /wheel
RUN /opt/pip/bin/pip --python /opt/rzf install --no-deps /wheel/*.whl

FROM runtime AS orchestrator
COPY --from=orchestrator-source /opt/rzf /opt/rzf
ENV HEALTH_PORT=8000 RZF_DATA_DIR=/data MPLCONFIGDIR=/tmp
EXPOSE 8000
CMD ["rzf", "serve", "--host", "0.0.0.0", "--discover", "station:8100"]
