"""Monte-Carlo sweeps of estimators against the bound. Workers need no GNU Radio."""
