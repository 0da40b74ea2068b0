id: afdm_modulator
label: AFDM Modulator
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
  vlen: ${ afdm.sizes(profile).symbol }
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).symbol }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.Modulator(${profile})
documentation: |-
  Turns any M DAFT-domain symbols into M time samples.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
