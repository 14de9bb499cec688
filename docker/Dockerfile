# From the repository's root:
#   docker build -f docker/Dockerfile -t dolfinx-splice .
#   docker build -f docker/Dockerfile -t dolfinx-splice --build-arg BASE=dolfinx/dolfinx:v0.11.0 .
ARG BASE=debian:13-slim
FROM ${BASE}
USER root

# A base with DOLFINx keeps it, and its MPI. Any other gets the binary wheel.
COPY docker/install.sh /opt/splice/
RUN sh /opt/splice/install.sh dependencies
ENV PATH=/opt/splice/env/bin:${PATH}

COPY pyproject.toml README.md LICENSE /opt/splice/source/
COPY dolfinx_splice /opt/splice/source/dolfinx_splice
RUN sh /opt/splice/install.sh package
COPY demos/*.py /opt/splice/demos/
COPY docker/entrypoint.sh /opt/splice/

# Numba's cache is valid for one processor model, so fix one that any x86-64 with AVX2 runs.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES="" \
    HOME=/home/splice NUMBA_CACHE_DIR=/home/splice/.cache/numba \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# With more ranks than cores, a rank that waits then gives way to one that works.
ENV MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=4

RUN useradd --create-home --non-unique --uid 1000 splice \
    && install -d -o splice -m 1777 /work /work/output \
    && ln -s /opt/splice/demos/*.py /work/
USER splice
WORKDIR /work

# Warm the caches, and open them to whichever user `docker run --user` names.
RUN python -m dolfinx_splice.backends.precompile \
    && python -m dolfinx_splice.fracture.precompile \
    && python demo_heat.py --cells 16 --steps 1 --output /tmp/warm \
    && rm -r /tmp/warm \
    && chmod -R a+rwX /home/splice

ENTRYPOINT ["sh", "/opt/splice/entrypoint.sh"]
CMD ["python", "demo_heat.py"]
