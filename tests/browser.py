"""Headless Chromium with no network, driven over a pipe by the DevTools protocol."""

import json
import os
import select
import shutil
import subprocess
from itertools import count

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
needs_chromium = pytest.mark.skipif(
    not CHROMIUM and not os.environ.get("CI"), reason="Chromium is not installed"
)
_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server", "--remote-debugging-pipe"),
    *(["--no-sandbox"] if os.geteuid() == 0 else []),  # it does not start as root without
)
_PATIENCE = 120


class Browser:
    """One page. `events` has all that the browser has reported of it."""

    def __init__(self, profile):
        # Chromium reads commands from descriptor 3, and answers on 4.
        line = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", CHROMIUM]
        self._process = subprocess.Popen(
            [*line, *_FLAGS, f"--user-data-dir={profile}", "about:blank"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self._numbers, self._received, self._session, self.events = count(1), b"", {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")
        slow = {"latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
        self.call("Network.emulateNetworkConditions", offline=True, **slow)

    def close(self):
        with self._process as process:
            process.stdin.close()  # on which it ends
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()

    def call(self, method, **parameters):
        number = next(self._numbers)
        command = {"id": number, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        while (message := self._message()).get("id") != number:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def open(self, path, width=1100):
        """Show a report, and wait until its plots are drawn."""
        self.events.clear()
        self.set_width(width)
        self.call("Page.navigate", url=path.as_uri())
        while not self.reported("Page.loadEventFired"):
            self.events.append(self._message())
        assert not self.faults()
        self.wait_for("document.body.classList.contains('drawn')")

    def set_width(self, width):
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def evaluate(self, script):
        found = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def wait_for(self, condition):
        """The value of a JavaScript expression, once it is true."""
        value = self.evaluate(f"""(async () => {{
            for (let i = 0; i < {10 * _PATIENCE} && !({condition}); i++)
                await new Promise((done) => setTimeout(done, 50));
            return {condition};
        }})()""")
        assert value, (condition, self.faults())
        return value

    def reported(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def faults(self):
        """The page's errors and dialogs, and all that it has asked for beside its own file."""
        asked = [each["request"]["url"] for each in self.reported("Network.requestWillBeSent")]
        return [
            *self.reported("Runtime.exceptionThrown"),
            *self.reported("Page.javascriptDialogOpening"),
            *(
                each
                for each in self.reported("Log.entryAdded")
                if each["entry"]["level"] == "error"
            ),
            *(url for url in asked[1:] if not url.startswith(("data:", "blob:"))),
        ]

    def _message(self):
        while b"\0" not in self._received:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "Chromium is silent"
            data = self._process.stdout.read(1 << 22)
            assert data, "Chromium has ended"
            self._received += data
        message, _, self._received = self._received.partition(b"\0")
        return json.loads(message)
