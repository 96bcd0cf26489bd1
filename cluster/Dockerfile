# From the top of the checkout: docker build -f cluster/Dockerfile -t volrecon .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY volrecon /source/volrecon
RUN pip install --no-cache-dir "/source[formats,s3]" && useradd --create-home --uid 1000 volrecon
USER 1000
