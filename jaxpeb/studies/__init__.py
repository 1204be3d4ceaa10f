"""Monte Carlo studies: simulate many fleets, fit each, and measure how the estimates behave.

A *scenario* is a true model with its values, a design and a way of sampling; it is one cell of the
study's grid. A *replicate* is one fleet drawn from it. A *piece* is a run of replicates of one
scenario: the work of one thread or worker, and one stored file. A piece is computed in *blocks*,
whose arrays have one replicate in each *lane* of their last axis.

The path from `run_study`, in `running.py`, to a row of the summary:

1. `study.py` checks the settings, and `grid.py` expands their lists into scenarios. Those of a
   user's generator are in `generating/`.
2. `execution/prepared.py` gives each scenario its estimators, and the shape of its blocks. It also
   writes the study down as plain values, the `Definition` of `definition.py`.
3. `execution/schedule.py` cuts the replicates into pieces by their cost, `execution/jobs.py` joins
   small ones that can share a block, and `execution/runner.py` hands them to threads or a cluster.
4. `run_piece`, in `execution/pieces.py`, draws each block and has every estimator of `estimating/`
   fit it. That gives columns, with one entry for each replicate.
5. `summaries/moments.py` reduces the columns to moments, which merge over blocks and pieces. So
   memory does not grow with the replicates.
6. `summaries/measures.py` turns the merged moments into rows of bias, coverage and the rest, which
   the `StudyResult` of `result.py` holds.

With a folder, the columns of step 4 are kept too: `storage/table.py` makes a piece's columns a
table, and `storage/folder.py` writes it. Pieces that are stored already skip steps 3 and 4, once
`storage/identity.py` has found that they belong to this study.
"""
