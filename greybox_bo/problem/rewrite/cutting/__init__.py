"""Cut units out of a flowsheet by their Ports."""
