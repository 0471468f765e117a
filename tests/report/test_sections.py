import mimo_pid as mp


def test_a_checked_loop_is_reported_with_its_margins_and_pairing(tmp_path):
    mp.write_report(mp.analyze("wood_berry", "wood_berry:BLT"), tmp_path / "loop.html")
    page = (tmp_path / "loop.html").read_text("utf-8")
    assert "Margins of all loops at once" in page
    assert "top=reflux, bottom=steam" in page
    assert page.count('class="verdict') == 1


def test_an_unstable_loop_is_reported_without_margins(tmp_path):
    mp.write_report(mp.analyze("exp(-s)/s", mp.PID(2)), tmp_path / "loop.html")
    assert "Margins" not in (tmp_path / "loop.html").read_text("utf-8")


def test_a_notebook_shows_a_chart_as_a_picture_and_a_plot_without_text():
    from IPython.core.formatters import DisplayFormatter
    from matplotlib import pyplot

    result, display = mp.analyze("1/(s+1)", mp.PID(1, 1)), DisplayFormatter()
    assert display.format(result.charts()[0])[0]["image/png"].startswith(b"\x89PNG")
    figures = result.plot()
    assert len(figures) == 1 and display.format(figures)[0] == {}
    pyplot.close("all")
