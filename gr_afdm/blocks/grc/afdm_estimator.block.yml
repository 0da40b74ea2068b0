id: afdm_estimator
label: AFDM Estimator
category: '[AFDM]/Sense'
flags:
- python
parameters:
- id: profile
  label: Profile
  dtype: string
  default: paper
- id: method
  label: Method
  dtype: string
  default: ml
  options:
  - ml
  - cpd
  option_labels:
  - Maximum likelihood
  - Published (CPD)
- id: targets
  label: Targets
  dtype: int
  default: '0'
- id: correct
  label: Correct
  dtype: bool
  default: 'False'
  hide: part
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
  vlen: ${ afdm.sizes(profile).tensor }
outputs:
- domain: message
  id: reports
  optional: true
asserts:
- ${ afdm.sizes(profile).symbol > 0 }
- ${ 0 <= targets <= 64 }
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.Estimator(${profile}, ${method}, ${targets}, ${correct})
documentation: |-
  Finds the targets in each tensor, and sends each report as a dictionary.

  Method: ml, cpd, or FILE.py:Class. Targets: 0 finds the count. Correct: take the element
  responses from the profile's [direct_path].

  Profile: a TOML file, or a name from `gr-afdm profiles`. It sets the ports' sizes.
file_format: 1
