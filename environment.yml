# For a current UHD, which the N310 and the X410 need: docs/install.md.
name: gr-afdm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - gnuradio>=3.10.12 # it brings Qt, pyqtgraph and libad9361
  - uhd>=4.9
  - libiio<1
  - pip
  - pip:
      - --editable .[pluto]
