"""Element responses from a known path, and the stitching of a subarray's stops."""
