# For a current UHD, which the N310 and the X410 need: docs/install.md.
name: gr-afdm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - gnuradio>=3.10.12
  - uhd>=4.9
  - libiio<1
  - pylibiio<1
  - libad9361-iio
  - pyqtgraph
  - pyfftw
  - h5py
  - pip
  - pip:
      - --editable .[pluto]
