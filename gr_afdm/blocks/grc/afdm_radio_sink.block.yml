id: afdm_radio_sink
label: AFDM Radio Sink
category: '[AFDM]/Channel and radios'
flags:
- python
- throttle
parameters:
- id: profile
  label: Profile
  dtype: string
  default: b210-2x2
- id: address
  label: Address
  dtype: string
  default: ''
- id: scene
  label: Scene
  dtype: string
  default: bench
  hide: ${ 'part' if address else 'none' }
- id: repeat
  label: Samples
  dtype: enum
  default: None
  options: [None, 'False', 'True']
  option_labels: [Repeat a pilot or else stream, Stream them once, Repeat the first frame]
  hide: part
inputs:
- label: ant
  domain: stream
  dtype: complex
  multiplicity: ${ afdm.sizes(profile).antennas }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ bool(address or scene) }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.RadioSink(${profile}, ${address}, ${scene}, ${repeat})
documentation: |-
  Transmits on a USRP, a Pluto or an FMCOMMS5. A USRP streams whatever it is given.

  Samples: to send a pilot, repeat the first frame. The radio then goes on until the flowgraph
  stops, however slow that is. A Pluto or an FMCOMMS5 can do nothing else. A pilot is known by two
  like frames at the start. With [link] in the profile, a USRP streams by default.

  Address: addr=IP or serial=N for a USRP, ip:HOST for a Pluto. While it is empty, an emulated
  device is used in Scene. A source and a sink with one profile share their devices. Nothing here
  has run on a real radio.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
