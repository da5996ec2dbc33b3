"""The multilevel algorithm, for any problem. Start with problem.py, driver.py and policy.py."""
