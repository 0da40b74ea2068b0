id: afdm_calibrator
label: AFDM Calibrator
category: '[AFDM]/Sense'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: b210-2x2
- id: out
  label: File
  dtype: string
  default: calibration.json
- id: aoa_deg
  label: AoA (°)
  dtype: real
  default: '0'
- id: aod_deg
  label: AoD (°)
  dtype: real
  default: '0'
- id: range_m
  label: Range (m)
  dtype: real
  default: '0'
- id: overwrite
  label: Overwrite
  dtype: bool
  default: 'False'
  options:
  - 'False'
  - 'True'
  option_labels:
  - 'No'
  - 'Yes'
inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ afdm.sizes(profile).channels }
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ abs(aoa_deg) <= 90 and abs(aod_deg) <= 90 }
- ${ range_m >= 0 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.Calibrator(${profile}, ${out}, ${aoa_deg}, ${aod_deg}, ${range_m}, ${overwrite})
documentation: |-
  Listens to one known, still path for four intervals, writes each element's gain, phase and delay
  to a file, and ends the run.

  Range: 0 for far. A cabled splitter is 0°, 0° and far.

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
