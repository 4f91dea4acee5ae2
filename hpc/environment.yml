# conda env create -f hpc/environment.yml && conda activate splitfem && pip install --no-deps .
# Without --no-deps, pip would put a second DOLFINx and MPI over these.
name: splitfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=complex*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich
  - c-compiler
  - h5py>=3.11
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5
  - numpy>=2
  - openpyxl>=3.1
  - pydantic>=2.7
  - quantlib-python>=1.36
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tomli-w>=1.0
  - tqdm>=4.66
  - pip
