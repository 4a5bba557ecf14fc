"""The report of `make test-gpu`. Each line goes to the screen and to the file at once, so a cut run leaves both."""

import time


class Report:
    def __init__(self, path, minutes):
        self.failures = 0
        self._passes = 0
        self._path = path
        self._began = time.monotonic()
        self._allowed_seconds = 60 * minutes

    def seconds_left(self):
        return self._allowed_seconds - self._seconds()

    def _seconds(self):
        return time.monotonic() - self._began

    def line(self, text):
        print(text, flush=True)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def heading(self, text):
        self.line(f"\n## {text.removesuffix('.')}\n")

    def table_head(self, *titles):
        self.table_row(*titles)
        self.line("|---" * len(titles) + "|")

    def table_row(self, *cells):
        self.line(f"| {' | '.join(cells)} |")

    def passed(self, name, finding):
        self._passes += 1
        self.line(f"- ok, {self._seconds():.0f} s: {name}: {finding}")

    def failed(self, name, cause):
        self.failures += 1
        self.line(f"- FAILED, {self._seconds():.0f} s: {name}: {cause}")

    def close(self):
        self.line(f"\n{self._passes} passed, {self.failures} failed, in {self._seconds():.0f} s")
        print(f"The report is {self._path}")
