import unittest
from urllib.parse import unquote, urlsplit

from pages import ROOT, Page, pages


def fault(page: Page, link: str) -> str | None:
    url = urlsplit(link)
    if url.scheme:
        return None
    target = (page.path.parent / unquote(url.path)).resolve() if url.path else page.path
    if not (target.exists() and target.is_relative_to(ROOT)):
        return "there is no such file"
    if target.is_dir():
        target /= "README.md"
    if url.fragment and not (target.is_file() and url.fragment in Page(str(target)).anchors):
        return "there is no such heading"
    return None


class Links(unittest.TestCase):
    def test_every_relative_link_and_anchor_resolves(self) -> None:
        manual = pages("README.md", "docs/**/*.md", "examples/**/README.md")
        links = [(page, link) for page in manual for link in page.links()]
        self.assertTrue(links)
        faults = [f"{page.name}: {link}: {why}" for page, link in links if (why := fault(page, link))]
        if faults:
            self.fail("\n" + "\n".join(faults))
