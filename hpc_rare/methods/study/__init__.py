"""A study: several questions, put to one model by the job's method, that share its simulations."""
