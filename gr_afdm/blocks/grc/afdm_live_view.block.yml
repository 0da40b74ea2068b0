id: afdm_live_view
label: AFDM Live View
category: '[AFDM]/Sense'
flags:
- python
- need_qt_gui
parameters:
- id: profile
  label: Profile
  dtype: string
  default: lab
- id: scene
  label: Truth
  dtype: string
  default: ''
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  hide: part
inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).tensor }
- domain: message
  id: reports
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: |-
    afdm.LiveView(${profile}, ${scene})
    ${gui_hint() % ('self.%s.widget' % id)}
documentation: |-
  A plan of the scene, the delay-Doppler and angle-range maps, the targets and the receiver's
  state. It draws at its own pace.

  Truth: a scene to draw beside the estimates, or empty.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
