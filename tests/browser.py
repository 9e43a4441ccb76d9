"""Lays out web pages in Chromium, and measures what a reader would find wrong with them."""

import html
import json
import os
import re
import shutil
import subprocess

CHROMIUM = shutil.which("chromium")
_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# Each page gets a frame of its own width, since a headless window cannot be as narrow as a phone. A script
# and --dump-dom are all that the measuring takes, so no driver library is needed.
_MEASURE = r"""
function brokenWords(page, part) {
  const broken = [], range = page.createRange(), texts = page.createTreeWalker(part, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    for (const word of texts.currentNode.data.matchAll(/\S+/g)) {
      range.setStart(texts.currentNode, word.index);
      range.setEnd(texts.currentNode, word.index + word[0].length);
      const pieces = [...range.getClientRects()];
      if (pieces.some(piece => piece.top >= pieces[0].bottom - 2)) broken.push(word[0]);
    }
  }
  return broken;
}
function endCanBeSeen(page, table) {
  const box = table.parentElement;
  if (["auto", "scroll"].includes(page.defaultView.getComputedStyle(box).overflowX)) box.scrollLeft = 1e6;
  return table.getBoundingClientRect().right <= box.getBoundingClientRect().right + 1;
}
function measure(frame) {
  const page = frame.contentDocument, root = page.documentElement;
  page.querySelectorAll("details").forEach(details => { details.open = true; });
  const tables = [...page.querySelectorAll("table")];
  return {
    overflow: root.scrollWidth - root.clientWidth,
    broken: tables.flatMap(table => brokenWords(page, table)),
    broken_prose: [...page.querySelectorAll("h1, h2, h3, p")].flatMap(part => brokenWords(page, part)),
    cut_off: tables.filter(table => !endCanBeSeen(page, table)).length,
    scrolled: tables.filter(table => table.parentElement.scrollLeft > 0).length,
    captions: [...page.querySelectorAll("h3")].map(caption => caption.textContent),
    images: [...page.images].map(image => image.naturalWidth),
  };
}
onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(measure);
  document.body.innerHTML = "<pre></pre>";
  document.querySelector("pre").textContent = JSON.stringify(found);
};
"""


def measured(pages, scratch):
    """`pages` maps each key to a page's HTML and a width in pixels. The result has the same keys."""
    frames = "".join(
        f'<iframe style="width: {width}px; height: 800px; border: 0" srcdoc="{html.escape(text)}"></iframe>'
        for text, width in pages.values()
    )
    harness = scratch / "frames.html"
    harness.write_text(f'<!DOCTYPE html><meta charset="utf-8"><script>{_MEASURE}</script>{frames}', "utf-8")
    command = [CHROMIUM, *_FLAGS, f"--user-data-dir={scratch / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium's sandbox cannot start as root.
        command.append("--no-sandbox")
    done = subprocess.run(
        [*command, "--dump-dom", harness.as_uri()], capture_output=True, encoding="utf-8", timeout=90
    )
    found = re.search("<body><pre>(.*)</pre>", done.stdout)
    assert found, done.stderr
    return dict(zip(pages, json.loads(html.unescape(found[1])), strict=True))
