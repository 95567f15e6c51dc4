"""The statistics that all fits share: the model of the noise, the diagnosis of misfits, and confidence levels."""
