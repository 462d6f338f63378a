"""Headless Chromium, kept off the network."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

_FRAME = """<iframe src="{page}" style="width:{width}px;height:900px;border:0"></iframe><pre></pre>
<script>onload = () => {{
  const page = frames[0].document, all = (selector) => [...page.querySelectorAll(selector)];
  all("details").forEach((element) => element.open = true);
  document.querySelector("pre").textContent = JSON.stringify({{
    text: page.body.innerText,
    tags: [...new Set(all("*").map((element) => element.localName))],
    headings: all("h3").map((element) => element.innerText),
    images: all("img").map((image) => [image.src.slice(0, 5), image.naturalWidth]),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  }});
}}</script>"""


def inspect_page(page, width):
    """What the browser makes of a page at this width."""
    chromium = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if chromium is None:
        pytest.skip("Chromium is not installed")
    frame = Path("frame.html").resolve()
    frame.write_text(_FRAME.format(page=Path(page).resolve().as_uri(), width=width))
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync allow-file-access-from-files dump-dom"
    )
    arguments = [
        chromium,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={frame.parent / 'profile'}",
    ]
    arguments += ["--host-resolver-rules=MAP * ~NOTFOUND", *["--no-sandbox"] * (os.geteuid() == 0)]
    done = subprocess.run(
        [*arguments, frame.as_uri()], capture_output=True, text=True, timeout=120, check=True
    )
    return json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", done.stdout, re.DOTALL)[1]))
