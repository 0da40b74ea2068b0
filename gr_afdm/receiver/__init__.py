"""From a stream of samples to tensors: synchronise, remove the prefix, demodulate, gather."""
