"""Values for every state at once, by the backward equations."""
