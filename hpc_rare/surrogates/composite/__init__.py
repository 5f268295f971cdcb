"""A surrogate of the model's outputs, with the job's own formulas applied on top.

Each output is far simpler than the largest of them all, and one simulation teaches every one
(Astudillo and Frazier 2019).
"""
