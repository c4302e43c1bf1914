"""A report's text and tables, and the lines of a plot."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

from greybox_bo import report


class Page(HTMLParser):
    def __init__(self, study, folder, **options):
        super().__init__()
        self.tags, self.text, self.labels, self.rows = [], "", [], []
        self.feed(
            report.write_report(study, folder / "report.html", **options).read_text(
                encoding="utf-8"
            )
        )
        assert "could not be made" not in self.text

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        attributes = dict(attributes)
        assert "href" not in attributes
        if tag == "tr":
            self.rows.append([])
        if tag == "td":
            self.rows[-1].append("")
        if "src" in attributes:
            kind, data = attributes["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            svg = ElementTree.fromstring(base64.b64decode(data))
            self.labels += [text.text for text in svg.findall(".//{*}text")]

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1] == "td":
            self.rows[-1][-1] += data.strip()


def line(axes, label):
    (found,) = [line for line in axes.lines if line.get_label() == label]
    return found.get_xydata().T
