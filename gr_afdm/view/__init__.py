"""Seeing what the receiver sees: a live window, still pictures, and tensors for other programs."""

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
SKY, SILVER, GREY, BLACK = "#56B4E9", "#BBBBBB", "#666666", "#000000"
COLOUR_MAP = "viridis"
