"""Results as people and programs read them."""

EXPORTS = {
    "evaluations": "every stored point",
    "failures": "a sample of the inputs given the event",
    "drivers": "the inputs that matter most",
    "sensitivity": "the derivatives of log p",
    "design-values": "alpha factors, design values and partial factors",
    "curve": "the probability at each threshold",
    "elements": "the probability of each element of an array",
    "trajectories": "the failing trajectories",
}
"""The tables that a run can export. The command's help needs them before anything is imported."""
