"""Uses the pages of a hub and of a consumer in headless Chromium, as their operators would."""

import glob
import json
import os
import sys

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

HELD_PICTURE = ".preview img[alt='still.gif']"

given = json.loads(sys.argv[1])
options = webdriver.ChromeOptions()
options.binary_location = "/usr/bin/chromium"
for flag in ["headless=new", "no-sandbox", "disable-background-networking", "window-size=1280,900"]:
    options.add_argument(f"--{flag}")
options.add_experimental_option("prefs", {"download.default_directory": given["saved"]})
options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
browser = webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver"))


def until(what, check):
    waiting = WebDriverWait(browser, 90, 0.1, [StaleElementReferenceException])
    return waiting.until(lambda _: check(), what)


def steadily(what, action):
    """A live page redraws itself, so an element may be gone by the time that it is used."""
    return until(what, lambda: [action()])[0]


def all_of(selector):
    how = By.XPATH if selector.startswith("//") else By.CSS_SELECTOR
    return steadily(selector, lambda: [it for it in browser.find_elements(how, selector) if it.is_displayed()])


def find(selector):
    return until(selector, lambda: all_of(selector))[0]


def texts(selector):
    return steadily(selector, lambda: [it.text for it in all_of(selector)])


def click(selector):
    steadily(selector, lambda: find(selector).click())


def expect(selector, wanted):
    until(f"{selector} is {wanted}", lambda: texts(selector) == wanted)


def expect_value(selector, wanted):
    until(f"{selector} is {wanted}", lambda: find(selector).get_attribute("value") == wanted)


def press(text):
    click(f"//*[self::button or self::a][.='{text}']")


def visit(title):
    click(f"//nav//a[starts-with(., '{title}')]")
    expect("h1", [title])


def publish():
    browser.get(given["hub"])
    visit("Publish")
    browser.find_element(By.CSS_SELECTOR, "input[type=file]").send_keys(given["file"])
    find("[name=title]").send_keys(given["title"])
    press("Add a grant")
    browser.switch_to.active_element.send_keys("print", Keys.TAB, "dear", Keys.ENTER)
    assert "not a number" in find("[role=alert]").text
    assert len(browser.get_log("browser")) == 1
    find("[placeholder='2.99']").send_keys(Keys.BACKSPACE * 4, "4.50", Keys.ENTER)
    expect("h1", [given["title"]])


def see_every_page(width):
    titles = texts("nav a")
    assert len(titles) == 17, titles
    browser.set_window_size(width, 900)
    for title in titles:
        press("Menu")
        visit(title)
        assert not all_of("[role=alert]"), title
        overflow = "return document.documentElement.scrollWidth - innerWidth"
        assert browser.execute_script(overflow) <= 0, title
    browser.set_window_size(1280, 900)


def read_only():
    press("Sign out")
    find("input[autocomplete=username]").send_keys("read", Keys.TAB, given["reader"], Keys.ENTER)
    visit("Published")
    assert not {"Publish", "Operators", "Settings"} & set(texts("a"))


def plain_search():
    find(".box input").send_keys("rels", Keys.ENTER)
    expect(".coverage", ["120 hits. 1 hub answered."])
    assert set(texts(".hit mark")) == {"Reels"}
    press("Show more")
    until("there are two pages", lambda: len(browser.find_elements(By.CSS_SELECTOR, ".hit")) == 100)
    link = browser.find_elements(By.CSS_SELECTOR, ".hit .title")[80]
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", link)
    place = browser.execute_script("return scrollY")
    title = link.text
    link.click()
    expect("h1", [title])
    browser.back()
    until("it is back at that hit", lambda: browser.execute_script("return scrollY") == place)

    find(".filter").send_keys("grant(territory=IT)")
    Select(find("[aria-label=Order]")).select_by_value("title")
    expect(".coverage", ["1 hit. 1 hub answered."])
    expect(".hit .badge.bad", ["play · EU · ended 2020"])
    assert "1 other grant" in texts(".hit .badge")
    for _ in range(2):
        press("Save")
        click("//dialog//button[.='Save']")
        until("it is saved", lambda: all_of("aside a") and not all_of("[aria-label='Save this query']"))
    confirm("Replace it")
    visit("Search")
    press("rels, grant(territory=IT)")
    expect(".coverage", ["1 hit. 1 hub answered."])
    expect_value("[aria-label=Order]", "title")

    visit("Search")
    find(".filter").send_keys("creator:tuner", Keys.ENTER)
    press("creator:turner")
    expect(".coverage", ["2 hits. 1 hub answered."])


def search():
    browser.get(given["viewer"])
    expect("nav a", ["Search", "News", "Downloads", "Deliveries", "Licences"])
    plain_search()
    visit("Search")
    find(".box input").send_keys("creator:turner", Keys.ENTER)
    press("Run it as a query")
    expect(".coverage", ["2 hits. 1 hub answered."])
    press("Follow this search")
    press("Follow")
    until("it is followed", lambda: not all_of("dialog"))
    press("Form")
    expect_value("input[aria-label=Creator]", "turner")
    find("input[aria-label=Creator]").send_keys(" william")
    find("input[aria-label=Date]").send_keys("1800..")
    expect_value(".filter", "creator:turner AND creator:william AND date>=1800")
    assert not find("//button[.='Save']").is_enabled()
    find("input[aria-label=Creator]").send_keys(Keys.BACKSPACE * 8)
    find("input[aria-label=Date]").send_keys("1820")
    expect_value(".filter", "creator:turner AND date:1800..1820")
    press("Tree")
    expect_value(".test input[aria-label=Value]", "turner")
    Select(find("[aria-label='Kind of group']")).select_by_value("not")
    expect_value(".filter", "NOT (creator:turner OR date:1800..1820)")
    find(".filter").send_keys(" AND NOT subject=filler", Keys.ENTER)
    until("two others are found", lambda: set(texts(".hit .title")) == {"Mist", given["title"]})
    click("//section[@class='facet']//a[@title='image']")
    expect(".hit .title", [given["title"]])
    press("Grid")
    until("its thumbnail is shown", lambda: find(".tiles .thumbnail img").get_property("naturalWidth") == 1)
    press("List")


def download():
    click(".hit .title")
    expect("h1", [given["title"]])
    until("its preview leads", lambda: find("img[alt='Its preview']").get_property("naturalWidth") == 1)
    press("Download")
    until("it is shown", lambda: find(HELD_PICTURE).get_property("naturalWidth") == 1)
    assert browser.title.startswith(given["title"])
    assert len(browser.find_elements(By.CSS_SELECTOR, "script, img[src=x]")) == 1
    visit("Downloads")
    expect("td .badge", ["seeding"])
    press("Details")
    assert steadily("pieces", lambda: find(".pieces").get_attribute("aria-label")) == "1 of 1 pieces"


def confirm(text):
    click(f"//dialog//button[.='{text}']")
    until("the dialog has closed", lambda: not all_of("dialog"))


def trade():
    """The hub lists a master and sends a file. The viewer's session has lasted from before."""
    viewer = browser.current_url.split("#")[0]
    browser.get(given["hub_again"])
    hub = browser.current_url.split("#")[0]
    visit("Publish")
    browser.find_element(By.CSS_SELECTOR, "input[type=file]").send_keys(given["file"])
    find("[name=title]").send_keys("Master")
    Select(find("//label[contains(., 'Needs a licence')]//select")).select_by_value("true")
    click("form [type=submit]")
    expect("h1", ["Master"])
    master = browser.current_url.removeprefix(hub)
    visit("Deliveries")
    press("Send files")
    find("[name=to]").send_keys("viewer")
    find("[name=note]").send_keys(given["title"])
    browser.find_element(By.CSS_SELECTOR, "input[type=file]").send_keys(given["file"])
    press("Send")
    expect("td .badge", ["offered"])

    browser.get(viewer + master)
    press("Request a licence")
    find("[name=note]").send_keys(given["title"])
    confirm("Send the request")
    visit("Deliveries")
    press("Accept")
    expect("td .badge", ["received"])
    press("Receipt")
    until("it is saved", lambda: glob.glob("receipt-*.txt", root_dir=given["saved"]))

    browser.get(hub)
    visit("Licences")
    expect("td p", [given["title"]])
    press("Approve")
    confirm("Yes, approve")
    expect("td .badge", ["approved", "in force"])
    browser.get(viewer + master)
    press("Download")
    find(HELD_PICTURE)
    press("Save SHA-256 sums")
    until("they are saved", lambda: os.path.exists(f"{given['saved']}/still.gif.sha256"))

    browser.get(hub)
    visit("Licences")
    press("Revoke")
    confirm("Yes, revoke it")
    expect("td .badge", ["approved", "revoked"])
    visit("Settings")
    press("Show what takes the space")
    until("the snapshots are listed", lambda: texts("td a") == ["still.gif"] * 3)
    browser.get(hub + "#/report?by=member")
    until("all is counted", lambda: browser.refresh() or find("td") and texts("td")[:4] == ["viewer", "1", "0", "3"])
    assert len(browser.find_elements(By.CSS_SELECTOR, "script, img[src=x]")) == 1


try:
    publish()
    see_every_page(width=400)
    read_only()
    search()
    download()
    trade()
    # A query that is half typed may be refused.
    errors = [it for it in browser.get_log("browser") if "/conversions" not in it["message"]]
    assert errors == [], errors
except Exception:
    print(browser.find_element(By.TAG_NAME, "body").text, browser.get_log("browser"))
    raise
finally:
    browser.quit()
