"""What a run leaves behind: the result document, its files, and the store that keeps it.

- `schema` declares the document's fields, and `result` holds a document with its arrays and saves
  the two to a file.
- `totals`, `over_time` and `headline` derive sums, means and table rows from a document.
- `store` keeps runs on disk, with the help of `locks`. `uploads` keeps their input files.
- `spilling_list` holds a long run's rounds and blocks outside memory.

Nothing here starts a run or computes a rate. The packages `runs` and `evaluation` do that.
"""
