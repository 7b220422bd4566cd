"""Charts, tables and reports of finished runs.

A chart is first made as plain data, and drawn afterwards. The dashboard draws that data in the
browser, and Matplotlib draws the same data for a paper or a notebook.

    chart         what a chart is as data
    styles        each scheme's colour, marker and dash
    option_labels how axes and legends name a varied option
    ranking       a chart of horizontal bars, sorted, as data
    run_charts    the charts of one or more runs, and the runs' labels
    time_charts   the charts of runs of many blocks, block by block
    network_map   the map of a run's stations, users and cables
    run_table     runs side by side in a table, and the sentences that go with it
    plain_text    tables as text, for a terminal
    file_view     what a file holds and how to run it, in words
    drawing       draws a chart or a map with Matplotlib, which is slow to import
    report        puts a table and its charts on one HTML page
"""
