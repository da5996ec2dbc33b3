# The bounds are those of pyproject.toml, and the Pythons are those that the lock has wheels for.
# pip then brings every package to its locked version, at which the notebooks' outputs were made.
# The locked Numba has no wheel for Intel Macs: see docs/installation.md.
name: mlpaper
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - jupyter
  - matplotlib>=3.8.4
  - nbval>=0.11
  - numpy>=2.0
  - papermill>=2.6
  - scipy>=1.15
  - xarray>=2024.9
  - pip
  - pip:
      - --requirement requirements.lock
      - --editable .
