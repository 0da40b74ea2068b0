"""One large array from a subarray's stops."""
