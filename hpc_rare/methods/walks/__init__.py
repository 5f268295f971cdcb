"""`walks`: probabilities, quantiles and means from increasing random walks."""
