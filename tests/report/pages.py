"""Reading a report's page as its reader would."""

import html
import re
from pathlib import Path


def text_of(markup):
    return html.unescape(re.sub(r"<[^>]+>", "", markup))


def page_in(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def opening(page):
    """Give the advice and each answer, which must come before any section."""
    top = page[: page.index("<h2>")]
    answers = {k: text_of(x) for k, x in re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", top, re.S)}
    return answers | {"Do": text_of(re.search(r'class="advice">(.*?)</p>', top, re.S)[1])}


def raw_labels(page):
    """List the headings of tables, and the labels of axes, that are names from the code."""
    page = re.sub(r"<h2>Data</h2>.*?(?=<h2>)", "", page, flags=re.S)  # the user's own columns
    labels = re.findall(r"<th [^>]*>(.*?)</th>", page) + re.findall(r'alt="(.*?)"', page)
    bare = {"lower", "upper", "expected", "at", "sd", "ess", "rhat", "crps", "nan", "inf"}
    return [x for x in map(text_of, labels) if x in bare or re.search(r"[a-z]_[a-z]|\w\[", x)]
