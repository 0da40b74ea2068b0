"""The one assembly of the stages. Files, flowgraphs, sweeps and the rail only feed it."""
