# The pinned requirements, for clusters without Python 3.11 or 3.12.
name: stairverify
channels: [conda-forge, nodefaults]
dependencies:
  - python=3.11
  - pip
  # These paths hold from here and from .snakemake/conda/, where Snakemake copies this file.
  - pip:
      - -r ../../envs/requirements.txt
      - -e ../..
