"""The Gaussian process of Bozson, Cowan and Spanò."""
