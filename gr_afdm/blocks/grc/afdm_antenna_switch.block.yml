id: afdm_antenna_switch
label: AFDM Antenna Switch
category: '[AFDM]/Transmit'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: paper
inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).slot }
outputs:
- label: ant
  domain: stream
  dtype: complex
  multiplicity: ${ afdm.sizes(profile).antennas }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.AntennaSwitch(${profile})
documentation: |-
  Gives each slot to one antenna in turn, with one stream per antenna. For sync = "direct_path" it
  opens each frame with a marker on antenna 0.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
