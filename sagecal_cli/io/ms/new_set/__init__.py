"""Writing a job's result as a new Measurement Set, perhaps averaged and compressed.

`bins` says which samples are averaged together, and `blocks` averages them. `ledger` keeps the
averages of each piece until the job is done, and then has `table` write them in order of time.
"""
