id: afdm_recording_source
label: AFDM Recording Source
category: '[AFDM]/Channel and radios'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: lab
- id: recording
  label: Recording
  dtype: string
  default: ''
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).channels }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ bool(recording) }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.RecordingSource(${recording}, ${profile})
documentation: |-
  Plays a SigMF recording, archive or collection as vectors of one sample per channel.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
