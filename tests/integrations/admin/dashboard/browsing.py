"""What a person does at the dashboard, and sees there."""

import csv
import io

from playwright.sync_api import expect

from ....support.clients import node
from ....support.operators import TOKEN

MARKUP = "<img src=x onerror=document.title='run'>"
DESK, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 640}
expect.set_options(timeout=20_000)


def visit(page, place):
    page.goto("about:blank")
    page.goto(f"/dashboard#{place}&token={TOKEN}")
    expect(page.locator("section:visible:not(.unknown)")).to_have_count(1)


def tab_to(control):
    """As someone with no pointer does."""
    expect(control).to_be_visible()
    for _ in range(150):
        if control.evaluate("(control) => control === document.activeElement"):
            return
        control.page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard cannot reach {control}")


def press(control):
    tab_to(control)
    control.page.keyboard.press("Enter")


def named(place, name):
    return place.get_by_role("button", name=name, exact=True)


def row_of(page, table, text):
    return page.locator(f"#{table} tbody tr", has_text=text)


def error_at(control):
    """It must be in view."""
    expect(control).to_have_attribute("aria-invalid", "true")
    note = control.page.locator(f"#{control.get_attribute('aria-describedby')}")
    expect(note).to_be_in_viewport(ratio=1)
    return note.inner_text()


def exported(page):
    with page.expect_download() as download:
        named(page, "Export CSV").click()
    return list(csv.DictReader(io.StringIO(download.value.path().read_text("utf-8-sig"))))


def clipboard(page):
    return page.evaluate("navigator.clipboard.readText()")


def faults_of_access(page):
    """What axe-core finds, and whether the page is wider than the screen."""
    if not page.evaluate("'axe' in window"):
        page.evaluate(node("node_modules/axe-core/axe.min.js")[1].read_text())
    found = page.evaluate("axe.run()")["violations"]
    faults = [(each["id"], [part["html"] for part in each["nodes"]][:3]) for each in found]
    width = page.evaluate("document.documentElement.scrollWidth")
    return faults + [("too wide", width)] * (width > page.viewport_size["width"])
