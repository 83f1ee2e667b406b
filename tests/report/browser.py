"""Reading a page as a browser would, and driving it in Chromium."""

import base64
import io
import json
import os
import select
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np
import pytest
from PIL import Image

BROWSER_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]


class PageParser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tree = TreeBuilder()

    def handle_starttag(self, tag, attrs):
        self.tree.start(tag, dict(attrs))
        if tag in ("meta", "link", "br", "input", "img"):
            self.tree.end(tag)

    def handle_endtag(self, tag):
        assert self.tree.end(tag).tag == tag, f"</{tag}> closes another element"

    def handle_data(self, data):
        self.tree.data(data)


def parse_page(content):
    """From a page's UTF-8 bytes to its element tree."""
    parser = PageParser()
    parser.feed(content.decode().partition("\n")[2])
    return parser.tree.close()


def text(element):
    return " ".join("".join(element.itertext()).split())


def part(page, name):
    return page.find(f".//*[@id='{name}']")


def chromium(page, *options):
    """Open a page in headless Chromium and return what it prints."""
    command = [*_command(page.with_name("profile")), *options, page.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _command(profile):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    return [program, *BROWSER_FLAGS, f"--user-data-dir={profile}"]


class Browser:
    """One tab of Chromium, driven through its DevTools pipe. No port is opened."""

    def __init__(self, profile):
        on_pipes = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*on_pipes, *_command(profile), "--remote-debugging-pipe", "about:blank"]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self.events, self._unread, self._tab = [], b"", {}
        target = self.send("Target.createTarget", url="about:blank")
        self._tab = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")

    def close(self):
        with self.process:
            self.process.kill()  # an orderly exit saves the profile, which can take minutes

    def send(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self._tab}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while "id" not in (reply := self._read()):
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def open(self, page, *, size=(1280, 720), scripts=True):
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **metrics)
        self.send("Emulation.setScriptExecutionDisabled", value=not scripts)
        self.events.clear()
        self.send("Page.navigate", url=page.as_uri())
        while not self.seen("Page.loadEventFired"):
            self._read()

    def seen(self, method):
        """The details of each such event since the page was opened."""
        return [event["params"] for event in self.events if event["method"] == method]

    def value(self, expression):
        reply = self.send(
            "Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def of(self, selector, attribute):
        return self.value(f"document.querySelector({selector!r}).{attribute}")

    def wait_for(self, selector):
        self.value(
            "new Promise(function poll(done) {"
            f"document.querySelector({selector!r}) ? done() : setTimeout(poll, 20, done)}})"
        )

    def box(self, selector):
        """An element's left, top, width, height, right and bottom in the window."""
        return self.of(selector, "getBoundingClientRect().toJSON()")

    def mouse(self, kind, selector, at=None, **details):
        """A mouse event at a pixel of an element, by default its middle."""
        box = self._reveal(selector)
        x, y = (box["width"] / 2, box["height"] / 2) if at is None else at
        self.send("Input.dispatchMouseEvent", type=kind, x=box["x"] + x, y=box["y"] + y, **details)

    def click(self, selector, at=None):
        for kind in ("mousePressed", "mouseReleased"):
            self.mouse(kind, selector, at, button="left", clickCount=1)

    def press(self, selector, key):
        self.of(selector, "focus()")
        code = {"End": 35, "Home": 36, "ArrowUp": 38, "ArrowDown": 40, "Enter": 13}[key]
        kind = {"type": "keyDown", "text": "\r"} if key == "Enter" else {"type": "rawKeyDown"}
        self.send("Input.dispatchKeyEvent", **kind, key=key, windowsVirtualKeyCode=code)

    def picture(self, selector):
        """(rows, columns, 3) pixels of an element, as they are painted."""
        box = self._reveal(selector)
        shot = base64.b64decode(self.send("Page.captureScreenshot", optimizeForSpeed=True)["data"])
        edges = [box[side] for side in ("left", "top", "right", "bottom")]
        return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB").crop(edges)).astype(int)

    def _reveal(self, selector):
        self.of(selector, "scrollIntoView({block: 'nearest'})")
        return self.box(selector)

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
            piece = self.process.stdout.read(1 << 20)
            assert piece, "Chromium has quit"
            self._unread += piece
        line, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(line)
        if "method" in message:
            self.events.append(message)
        return message
