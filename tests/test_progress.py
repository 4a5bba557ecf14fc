import time

import torch

from sfim_torch.progress import Progress


def test_the_progress_bar_estimates_only_from_the_pace_of_the_work(monkeypatch, capsys):
    clock = [1000.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    bar = Progress(4, shown=True)

    def shown_after(seconds, progress):
        clock[0] += seconds
        bar.watch(progress, lambda: torch.ones(1), "{}")
        return capsys.readouterr().err

    assert "to go" not in shown_after(60, 0.0) + shown_after(20, 0.125)  # a minute of compiling
    assert "about 09:20 to go" in shown_after(60, 0.5)  # 80 s for an eighth of the work
    bar.close()
