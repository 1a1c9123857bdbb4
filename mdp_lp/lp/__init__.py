"""The linear programs: built in Pyomo, solved by HiGHS."""
