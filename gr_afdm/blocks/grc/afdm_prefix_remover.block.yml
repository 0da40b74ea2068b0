id: afdm_prefix_remover
label: AFDM Prefix Remover
category: '[AFDM]/Receive'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: paper
- id: calibration
  label: Calibration
  dtype: file_open
  default: ''
inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).channels }
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).symbol }
- domain: message
  id: pdus
  optional: true
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ afdm.sizes(profile).sync == 'shared_clock' }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.PrefixRemover(${profile}, ${calibration})
documentation: |-
  For sync = "shared_clock": cuts slots by counting, and gives M time samples per slot and
  channel.

  With [link] in the profile it also decodes the data, and gives it as PDUs.

  Calibration: a file from `gr-afdm calibrate`, or empty.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
