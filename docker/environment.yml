# For macOS, ARM and older Linux. From the repository's root:
#   conda env create -f docker/environment.yml && conda activate femtumor && pip install --no-deps .
name: femtumor
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - pip
  - python-gmsh>=4.13
  - h5py>=3.11
  - matplotlib-base>=3.9
  - mpi4py>=4
  - nibabel>=5.3
  - numpy>=2
  - pillow>=11
  - pydantic>=2.9,<3
  - pyvista>=0.46
  - rich>=13
  - scipy>=1.14
  - setuptools>=77
  - threadpoolctl>=3.5
  - typer>=0.29
