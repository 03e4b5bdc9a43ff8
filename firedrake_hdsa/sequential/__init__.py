"""Several runs of the expensive model, each chosen from those before it.

`planner.Plan` says where to run next and what to recommend. `simulator` makes the runs, `loop.Loop`
holds them, and `folder.RunFolder` keeps them on disk.
"""
