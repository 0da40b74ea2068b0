"""The sweep of bit error rates (BER): AFDM and OFDM through one doubly dispersive channel."""
