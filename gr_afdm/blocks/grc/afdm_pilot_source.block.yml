id: afdm_pilot_source
label: AFDM Pilot Source
category: '[AFDM]/Transmit'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: paper
- id: frames
  label: Frames
  dtype: int
  default: '0'
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).symbol }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ frames >= 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.PilotSource(${profile}, ${frames})
documentation: |-
  The Zadoff-Chu pilot, one vector of M DAFT-domain symbols per slot. With [link] in the profile,
  idle data slots follow the pilots of each frame.

  Frames: how many to send; 0 for no end.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
