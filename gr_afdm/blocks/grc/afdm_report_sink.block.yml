id: afdm_report_sink
label: AFDM Report Sink
category: '[AFDM]/Sense'
flags:
- python
parameters:
- id: format
  label: Format
  dtype: enum
  default: '''table'''
  options:
  - '''table'''
  - '''jsonl'''
  - '''csv'''
  - '''tracks-csv'''
  option_labels:
  - Table
  - JSON lines
  - CSV
  - CSV of tracks
inputs:
- domain: message
  id: reports
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.ReportSink(${format})
documentation: |-
  Prints each report on standard output.
file_format: 1
