# Brinkflow's dependencies, for those who have conda:
#     conda env create -f environment.yml
#     conda activate brinkflow
#     pip install .
# install/make_lock.py reads this list too.
name: brinkflow
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11 # which brings a C compiler
  - mpich
  - petsc * real_*
  - petsc4py
  - libblas * *openblas
  - cffi>=1.16
  - charset-normalizer>=3.4
  - contourpy>=1.2
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib-base>=3.8.4
  - mesalib # draws in 3D without a display
  - numpy>=2
  - openpyxl>=3.1
  - pillow>=10
  - pip
  - plotly>=6
  - python-gmsh>=4.13
  - pyogrio>=0.10
  - pyproj>=3.6
  - pyvista>=0.47
  - rasterio>=1.4
  - scipy>=1.13
  - setuptools>=77.0.3
  - shapely>=2.1
  - sqlite>=3.46 # an old one would overwrite the library that PROJ needs
  - tqdm>=4.60
