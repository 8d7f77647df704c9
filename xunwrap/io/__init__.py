"""Reading the products of InSAR processors, and writing results for other tools."""
