"""From the sections of a study to a Darcy model. Every complaint names its key."""
