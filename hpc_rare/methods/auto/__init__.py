"""The method that chooses another, from the budget, the inputs and the first outputs."""
