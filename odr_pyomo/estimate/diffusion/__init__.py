"""The fit of a random law: its drift, its diffusion and the noise of its sensors together."""
