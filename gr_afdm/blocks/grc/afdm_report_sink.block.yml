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
- id: publish
  label: Publish at
  dtype: string
  default: ''
  hide: part
inputs:
- domain: message
  id: reports
templates:
  imports: from gr_afdm import blocks as afdm
  make: afdm.ReportSink(${format}, publish=${publish})
documentation: |-
  Prints each report on standard output.

  With an address such as tcp://127.0.0.1:5555, it also sends each as JSON on a ZeroMQ PUB socket.
file_format: 1
