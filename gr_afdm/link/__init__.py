"""The data link: packets, coding, the measured channel, and the equaliser."""
