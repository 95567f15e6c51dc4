"""What is simulated, as plain data. Start at `case.py`.

"The paper" is that of Abolfath-Beygi and Krishnamurthy, which README.md cites.
"""
