"""Models given as two functions. Python calls those, and the kernels filter with each sample's linearisation."""
