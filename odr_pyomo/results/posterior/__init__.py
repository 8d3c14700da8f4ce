"""The posterior itself, and not the Gaussian that stands for it: its density, a sampler, and the draws."""
