from matplotlib.figure import Figure

from orchestrator.figures.chart import Chart, Series
from orchestrator.figures.drawing import draw


def test_a_long_label_stays_inside_the_figure():
    chart = Chart("chart", "", "Rounds", "Paper's throughput (bit/s/Hz/stream)")
    chart.series.append(Series("bp", [1, 2], [1, 2], "black"))
    axes = draw(chart, figure := Figure(layout="constrained"))
    figure.draw_without_rendering()
    assert axes.yaxis.label.get_window_extent().y1 <= figure.bbox.y1
