"""Any linear Pyomo model as an LP or MPS file that GLPK, CBC and HiGHS read alike."""
