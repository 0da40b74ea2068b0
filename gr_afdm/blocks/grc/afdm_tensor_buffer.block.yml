id: afdm_tensor_buffer
label: AFDM Tensor Buffer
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
  vlen: ${ afdm.sizes(profile).tensor }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.TensorBuffer(${profile})
documentation: |-
  Gathers one coherent interval into one item: [frame, tx, rx, M], padded to a multiple of 512.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
