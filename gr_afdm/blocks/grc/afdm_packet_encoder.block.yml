id: afdm_packet_encoder
label: AFDM Packet Encoder
category: '[AFDM]/Transmit'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: link
inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).symbol }
- domain: message
  id: pdus
  optional: true
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).symbol }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.PacketEncoder(${profile})
documentation: |-
  Goes between the Pilot Source and the Modulator. It cuts PDUs of bytes into packets, codes them,
  and puts one in each frame's data slots. The Synchroniser or the Prefix Remover gives them back.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It must have a [link] table.
file_format: 1
