id: afdm_channel_emulator
label: AFDM Channel Emulator
category: '[AFDM]/Channel and radios'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: paper
- id: scene
  label: Scene
  dtype: string
  default: paper
- id: snr_db
  label: SNR (dB)
  dtype: raw
  default: None
inputs:
- label: ant
  domain: stream
  dtype: complex
  multiplicity: ${ afdm.sizes(profile).antennas }
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).channels }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ snr_db is None or -200 <= snr_db <= 200 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: |-
    afdm.ChannelEmulator(${profile}, ${scene})
    self.${id}.set_snr_db(${snr_db})
  callbacks:
  - set_snr_db(${snr_db})
documentation: |-
  Passes the antennas' streams through a scene, to vectors of one sample per receive channel.

  Scene: a TOML file or a shipped name. SNR: None for the scene's own; it may change while
  running.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
