"""The optimizers: each says which points a step tries, and which it keeps."""
