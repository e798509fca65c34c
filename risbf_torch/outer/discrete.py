def search_choices(engine, task, run): return run
