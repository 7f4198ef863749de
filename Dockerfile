FROM python:3.11-slim
COPY pyproject.toml constraints.txt README.md /source/
COPY rollout_worker /source/rollout_worker
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source \
    && rm -r /source \
    && useradd --create-home --uid 10001 rollout
USER 10001
WORKDIR /home/rollout
ENV ROLLOUT_HOME=/home/rollout PYTHONUNBUFFERED=1
EXPOSE 8321
CMD ["rollout", "worker"]
