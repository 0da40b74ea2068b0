id: afdm_radio_source
label: AFDM Radio Source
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
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).channels }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ bool(address or scene) }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.RadioSource(${profile}, ${address}, ${scene})
documentation: |-
  Receives from a USRP, a Pluto or an FMCOMMS5: vectors of one sample per channel, with an rx_time
  tag after each break.

  Address: addr=IP or serial=N for a USRP, ip:HOST for a Pluto. While it is empty, an emulated
  device is used in Scene. A source and a sink with one profile share their devices. Nothing here
  has run on a real radio.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
