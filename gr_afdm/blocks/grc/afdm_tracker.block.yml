id: afdm_tracker
label: AFDM Tracker
category: '[AFDM]/Sense'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: room
inputs:
- domain: message
  id: reports
outputs:
- domain: message
  id: reports
  optional: true
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.Tracker(${profile})
documentation: |-
  Follows the targets of the reports that it gets, and sends each on with its tracks.

  The Estimator's reports have tracks already. Use this block after one of your own that makes or
  filters targets, or for a second area.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It must place both sites, and its
  [tracking] table has the settings.
file_format: 1
