id: afdm_prefix_adder
label: AFDM Prefix Adder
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
  vlen: ${ afdm.sizes(profile).slot }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.PrefixAdder(${profile})
documentation: |-
  Turns M time samples into a slot: chirp-periodic prefix, oversampling and tapered edges.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
