"""Proposal densities for importance sampling: fitting, sampling and evaluating them."""
