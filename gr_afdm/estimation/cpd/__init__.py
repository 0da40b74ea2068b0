"""The paper's method, step by step: CPD, then SD-RDMO, BR-AEG and the AoD."""
