"""Whether the gradient table belongs to the volumes, and to the anatomy."""
