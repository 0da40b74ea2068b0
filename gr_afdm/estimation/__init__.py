"""From a tensor to targets: the published CPD method, maximum likelihood, and the bound."""
