"""What was earned: sums that are derived from the ledger, and the reports that are made from them.

Theory of operation
-------------------

A *block* holds the sums of a run of entries, in the order of their ids. No sale writes one: upkeep
and readers do, and what no block covers is read from the ledger. Nor is a block ever trusted. It
says what it was made from, and each reader checks that against the ledger:

- An entry that was written late, or by a wrong clock, changes the number of entries in its run.
- A refund, or a change to an entry that had ended, changes the number of *late changes* there.
- An entry that may still change is *watched*: it is left out of the sums, and read each time.

A block that fails is made again. So any process may write or delete any block at any time, and
none needs a lock in the store.
"""
