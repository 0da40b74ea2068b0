id: afdm_demodulator
label: AFDM Demodulator
category: '[AFDM]/Receive'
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
  make: afdm.Demodulator(${profile})
documentation: |-
  Turns M time samples into M DAFT-domain symbols.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
